<?xml version="1.0"?>
<!-- Ends the dialog that invite.xml has begun. -->
<scenario name="bye">
  <send retrans="500"><![CDATA[
    BYE [target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <[user]>;tag=[from_tag]
    To: [to]
    Call-ID: [call_id]
    CSeq: [cseq] BYE
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
