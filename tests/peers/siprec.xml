<?xml version="1.0" encoding="UTF-8"?>
<!-- Records a call that is claimed for `en`. It plays customer.ul for -d ms, puts her on hold, and hangs up. -->
<scenario name="voxverify recording">
  <send retrans="500"><![CDATA[
    INVITE sip:srs@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:src@[local_ip]>;tag=[call_number]
    To: <sip:srs@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:[local_ip]:[local_port];transport=[transport]>;+sip.src
    Require: siprec
    X-Voxverify-Repository: bank
    X-Voxverify-Voiceprint: en
    Max-Forwards: 70
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=sipp 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [rtpstream_audio_port] RTP/AVP 0
    a=sendonly
    a=label:10
    m=audio [media_port] RTP/AVP 0
    a=sendonly
    a=label:20

    --part
    Content-Type: application/rs-metadata+xml
    Content-Disposition: recording-session

    <recording xmlns="urn:ietf:params:xml:ns:recording:1">
    <datamode>complete</datamode>
    <participant participant_id="c"><nameID aor="sip:+15555550123@carrier.example"/></participant>
    <stream stream_id="x"><label>10</label></stream>
    <participantstreamassoc participant_id="c"><send>x</send></participantstreamassoc>
    </recording>
    --part--
  ]]></send>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="\+sip\.srs" search_in="hdr" header="Contact:" check_it="true" assign_to="seen"/>
      <ereg regexp="a=recvonly.*a=recvonly" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="a=label:10.*a=label:20" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <nop><action><exec rtp_stream="customer.ul,1,0"/></action></nop>
  <pause/>
  <send retrans="500"><![CDATA[
    UPDATE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 2 UPDATE
    Contact: <sip:[local_ip]:[local_port];transport=[transport]>;+sip.src
    Max-Forwards: 70
    Content-Type: application/rs-metadata
    Content-Disposition: recording-session
    Content-Length: [len]

    <recording xmlns="urn:ietf:params:xml:ns:recording:1">
    <datamode>partial</datamode>
    <participant participant_id="a"><nameID aor="sip:2001@pbx.example"/></participant>
    <participantstreamassoc participant_id="c"/>
    </recording>
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 3 BYE
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
