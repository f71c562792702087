<?xml version="1.0"?>
<!--
  The SIP side of any number of handsets. SIPp takes each step when phone.py cues it, by a request whose method begins
  with "cue-". A cue's body is further headers and the body to send, each ended by a tilde.

  SIPp runs one step between two datagrams. So wherever more may arrive, a message is followed by at most one.
-->
<scenario name="phone">
  <recv request="cue-register" optional="true" next="register"><action>
    <ereg search_in="hdr" header="From:" regexp="[^ ].*" assign_to="from"/>
    <ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/>
    <ereg search_in="hdr" header="Cue-Target:" regexp="[^ ].*" assign_to="target"/>
    <ereg search_in="hdr" header="Cue-User:" regexp="[^ ].*" assign_to="user"/>
    <ereg search_in="hdr" header="Cue-Password:" regexp="[^ ].*" assign_to="password"/>
    <ereg search_in="body" regexp="(.*)~(.*)~" assign_to="_,headers,body"/>
  </action></recv>
  <recv request="cue-message" optional="true" next="message"><action>
    <ereg search_in="hdr" header="From:" regexp="[^ ].*" assign_to="from"/>
    <ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/>
    <ereg search_in="hdr" header="Cue-Target:" regexp="[^ ].*" assign_to="target"/>
    <ereg search_in="hdr" header="Cue-User:" regexp="[^ ].*" assign_to="user"/>
    <ereg search_in="hdr" header="Cue-Password:" regexp="[^ ].*" assign_to="password"/>
    <ereg search_in="body" regexp="(.*)~(.*)~" assign_to="_,headers,body"/>
  </action></recv>
  <recv request="cue-call" optional="true" next="call"><action>
    <ereg search_in="hdr" header="From:" regexp="[^ ].*" assign_to="from"/>
    <ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/>
    <ereg search_in="hdr" header="Cue-Target:" regexp="[^ ].*" assign_to="target"/>
    <ereg search_in="hdr" header="Cue-User:" regexp="[^ ].*" assign_to="user"/>
    <ereg search_in="hdr" header="Cue-Password:" regexp="[^ ].*" assign_to="password"/>
    <ereg search_in="body" regexp="(.*)~(.*)~" assign_to="_,headers,body"/>
  </action></recv>
  <recv request="MESSAGE" optional="true" next="ok"/>
  <recv request="INVITE" next="trying"><action>
    <ereg search_in="hdr" header="From:" regexp="[^ ].*" assign_to="to"/>
    <ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="from"/>
    <ereg search_in="hdr" header="To:" regexp="sip:([^@]+)" assign_to="_,user"/>
    <ereg search_in="hdr" header="CSeq:" regexp="[^ ].*" assign_to="invite_cseq"/>
    <ereg search_in="hdr" header="Record-Route:" regexp="[^ ].*" assign_to="route"/>
    <ereg search_in="hdr" header="Contact:" regexp="sip:[[:alnum:]@.:_-]+" assign_to="target"/>
    <ereg search_in="msg" regexp="Via:[[:print:]]*([[:space:]]+Via:[[:print:]]*)*" assign_to="vias"/>
  </action></recv>

  <label id="register"/>
  <send><![CDATA[
    REGISTER [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-1
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="401" auth="true"/>
  <send next="idle"><![CDATA[
    REGISTER [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-2
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Max-Forwards: 70
    [authentication username="[$user]" password="[$password]"]
    [$headers]
    Content-Length: 0
  ]]></send>

  <label id="message"/>
  <send><![CDATA[
    MESSAGE [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-1
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: 1 MESSAGE
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="407" auth="true"/>
  <send next="idle"><![CDATA[
    MESSAGE [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-2
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: 2 MESSAGE
    Max-Forwards: 70
    [authentication username="[$user]" password="[$password]"]
    [$headers]
    Content-Length: [len]

    [$body]
  ]]></send>

  <label id="call"/>
  <send><![CDATA[
    INVITE [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-1
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Max-Forwards: 70
    Contact: <sip:[$user]@[local_ip]:[local_port]>
    [$headers]
    Content-Length: [len]

    [$body]
  ]]></send>
  <recv response="513" optional="true" next="idle"/>
  <recv response="407" auth="true"/>
  <send><![CDATA[
    ACK [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-1
    From: [$from];tag=[call_number]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <send next="idle"><![CDATA[
    INVITE [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-2
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: 2 INVITE
    Max-Forwards: 70
    Contact: <sip:[$user]@[local_ip]:[local_port]>
    [authentication username="[$user]" password="[$password]"]
    [$headers]
    Content-Length: [len]

    [$body]
  ]]></send>

  <!-- Within a dialog. -->
  <label id="cancel"/>
  <send next="idle"><![CDATA[
    CANCEL [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-2
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: 2 CANCEL
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <label id="ack"/>
  <send next="idle"><![CDATA[
    ACK [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-[$cseq]-ack
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: [$cseq] ACK
    Max-Forwards: 70
    Route: [$route]
    Content-Length: 0
  ]]></send>
  <label id="ack_failure"/>
  <send next="idle"><![CDATA[
    ACK [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-[$cseq]
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: [$cseq] ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <label id="reinvite"/>
  <send next="idle"><![CDATA[
    INVITE [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-[$cseq]
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: [$cseq] INVITE
    Max-Forwards: 70
    Route: [$route]
    Contact: <sip:[$user]@[local_ip]:[local_port]>
    [$headers]
    Content-Length: [len]

    [$body]
  ]]></send>
  <label id="refer"/>
  <send next="idle"><![CDATA[
    REFER [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-[$cseq]
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: [$cseq] REFER
    Max-Forwards: 70
    Route: [$route]
    Contact: <sip:[$user]@[local_ip]:[local_port]>
    [$headers]
    Content-Length: 0
  ]]></send>
  <label id="bye"/>
  <send next="idle"><![CDATA[
    BYE [$target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-[$cseq]
    From: [$from];tag=[call_number]
    To: [$to]
    Call-ID: [call_id]
    CSeq: [$cseq] BYE
    Max-Forwards: 70
    Route: [$route]
    Content-Length: 0
  ]]></send>

  <!-- Responses to an INVITE. -->
  <label id="trying"/>
  <send next="idle"><![CDATA[
    SIP/2.0 100 Trying
    [last_Via:]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <label id="ring"/>
  <send next="idle"><![CDATA[
    SIP/2.0 180 Ringing
    [$vias]
    Record-Route: [$route]
    From: [$to]
    To: [$from];tag=[call_number]
    Call-ID: [call_id]
    CSeq: [$invite_cseq]
    Contact: <sip:[$user]@[local_ip]:[local_port]>
    Content-Length: 0
  ]]></send>
  <label id="answer"/>
  <send next="idle"><![CDATA[
    SIP/2.0 200 OK
    [$vias]
    Record-Route: [$route]
    From: [$to]
    To: [$from];tag=[call_number]
    Call-ID: [call_id]
    CSeq: [$invite_cseq]
    Contact: <sip:[$user]@[local_ip]:[local_port]>
    [$headers]
    Content-Length: [len]

    [$body]
  ]]></send>
  <label id="deflect"/>
  <send next="idle"><![CDATA[
    SIP/2.0 302 Moved Temporarily
    [$vias]
    Record-Route: [$route]
    From: [$to]
    To: [$from];tag=[call_number]
    Call-ID: [call_id]
    CSeq: [$invite_cseq]
    [$headers]
    Content-Length: 0
  ]]></send>
  <label id="busy"/>
  <send next="idle"><![CDATA[
    SIP/2.0 486 Busy Here
    [$vias]
    Record-Route: [$route]
    From: [$to]
    To: [$from];tag=[call_number]
    Call-ID: [call_id]
    CSeq: [$invite_cseq]
    Content-Length: 0
  ]]></send>
  <label id="terminated"/>
  <send next="idle"><![CDATA[
    SIP/2.0 487 Request Terminated
    [$vias]
    Record-Route: [$route]
    From: [$to]
    To: [$from];tag=[call_number]
    Call-ID: [call_id]
    CSeq: [$invite_cseq]
    Content-Length: 0
  ]]></send>

  <!-- Responses to other requests. -->
  <label id="ok"/>
  <send next="idle"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <label id="accepted"/>
  <send next="idle"><![CDATA[
    SIP/2.0 202 Accepted
    [last_Via:]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>

  <label id="idle"/>
  <recv request="cue-cancel" optional="true" next="cancel"/>
  <recv request="cue-ring" optional="true" next="ring"/>
  <recv request="cue-busy" optional="true" next="busy"/>
  <recv request="cue-terminated" optional="true" next="terminated"/>
  <recv request="cue-answer" optional="true" next="answer"><action>
    <ereg search_in="body" regexp="(.*)~(.*)~" assign_to="_,headers,body"/>
  </action></recv>
  <recv request="cue-deflect" optional="true" next="deflect"><action>
    <ereg search_in="body" regexp="(.*)~(.*)~" assign_to="_,headers,body"/>
  </action></recv>
  <recv request="cue-ack" optional="true" next="ack"><action>
    <ereg search_in="hdr" header="CSeq:" regexp="[0-9]+" assign_to="cseq"/>
  </action></recv>
  <recv request="cue-ack_failure" optional="true" next="ack_failure"><action>
    <ereg search_in="hdr" header="CSeq:" regexp="[0-9]+" assign_to="cseq"/>
  </action></recv>
  <recv request="cue-bye" optional="true" next="bye"><action>
    <ereg search_in="hdr" header="CSeq:" regexp="[0-9]+" assign_to="cseq"/>
  </action></recv>
  <recv request="cue-reinvite" optional="true" next="reinvite"><action>
    <ereg search_in="hdr" header="CSeq:" regexp="[0-9]+" assign_to="cseq"/>
    <ereg search_in="body" regexp="(.*)~(.*)~" assign_to="_,headers,body"/>
  </action></recv>
  <recv request="cue-refer" optional="true" next="refer"><action>
    <ereg search_in="hdr" header="CSeq:" regexp="[0-9]+" assign_to="cseq"/>
    <ereg search_in="body" regexp="(.*)~(.*)~" assign_to="_,headers,body"/>
  </action></recv>
  <recv request="ACK" optional="true" next="idle"/>
  <recv request="REFER" optional="true" next="accepted"/>
  <recv request="BYE" optional="true" next="ok"/>
  <recv request="CANCEL" optional="true" next="ok"/>
  <recv request="INFO" optional="true" next="ok"/>
  <recv request="NOTIFY" optional="true" next="ok"/>
  <recv response="100" optional="true" next="idle"/>
  <recv response="180" optional="true" next="idle"/>
  <recv response="181" optional="true" next="idle"/>
  <recv response="202" optional="true" next="idle"/>
  <recv response="302" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="400" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="403" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="404" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="405" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="480" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="482" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="486" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="487" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="488" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="491" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="503" optional="true" next="idle"><action><ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/></action></recv>
  <recv response="200" next="idle"><action>
    <ereg search_in="hdr" header="To:" regexp="[^ ].*" assign_to="to"/>
    <ereg search_in="hdr" header="Record-Route:" regexp="[^ ].*" assign_to="route"/>
    <ereg search_in="hdr" header="Contact:" regexp="sip:[[:alnum:]@.:_-]+" assign_to="target"/>
  </action></recv>
</scenario>
