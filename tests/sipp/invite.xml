<?xml version="1.0"?>
<!-- An INVITE or re-INVITE that must be accepted. The test gives the keys, and reads the answer from the trace. -->
<scenario name="invite">
  <send retrans="500"><![CDATA[
    INVITE [target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <[user]>;tag=[from_tag]
    To: [to]
    Call-ID: [call_id]
    CSeq: [cseq] INVITE
    Contact: <sip:member@[local_ip]:[local_port]>
    Max-Forwards: 70
    Content-Type: [content_type]
    Content-Length: [len]

    [content]
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <[user]>;tag=[from_tag]
    [last_To:]
    Call-ID: [call_id]
    CSeq: [cseq] ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
</scenario>
