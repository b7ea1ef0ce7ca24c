"""zeep as a Liberty client that has only the WSDL. It drives each operation, and takes Notify and Ended."""

import datetime
import http.server
import queue
import socketserver
import ssl
import sys
import threading
import uuid

import requests
import zeep
from lxml import etree

url, resource, sink_address = sys.argv[1:]
VP, SOAP = "{urn:voxverify:vp:1}", "{http://schemas.xmlsoap.org/soap/envelope/}"
STATE = "/vp:VP/vp:Consent/vp:State"
session = requests.Session()
session.trust_env = False
client, draft = (
    zeep.Client(f"{url}{path}?wsdl", transport=zeep.Transport(session=session))
    for path in ("/dst", "/dst/draft")
)
messages = queue.Queue()


def correlation(name):
    return {
        "correlation": {name: f"m{uuid.uuid4()}", "timestamp": datetime.datetime.now(datetime.UTC)}
    }


def call(operation, **content):
    headers = correlation("messageID")
    answer = client.service[operation](ResourceID=resource, **content, _soapheaders=headers)
    assert answer.header.correlation.refToMessageID == headers["correlation"]["messageID"]
    assert answer.body.Status.code == "OK", answer.body
    return answer.body


def new_data(by, name, *value, **content):
    element = by.get_element(name)
    return {"_value_1": [zeep.xsd.AnyObject(element, element(*value, **content))]}


class Subscriber(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        (body,) = etree.fromstring(self.rfile.read(int(self.headers["Content-Length"]))).find(
            f"{SOAP}Body"
        )
        name, subscriber = (
            etree.QName(body).localname,
            client.create_service(f"{VP}SubscriberBinding", url),
        )
        binding = subscriber._binding.get(name)
        answer = binding.output.serialize(
            Status={"code": "OK"}, _soapheaders=correlation("messageID")
        ).content
        self.send_response(200)
        self.end_headers()
        self.wfile.write(etree.tostring(answer))
        messages.put(
            (name, client.get_element(body.tag).parse(body, client.wsdl.types).Notification)
        )


# The sink lets in only the holder of the server's own certificate.
tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile="server.pem")
tls.load_cert_chain("sink.pem", "sink.key")
tls.verify_mode = ssl.CERT_REQUIRED
sink_host, sink_port = sink_address.split(":")
# HTTPServer would ask the DNS for the name of that address.
sink = socketserver.TCPServer((sink_host, int(sink_port)), Subscriber)
sink.socket = tls.wrap_socket(sink.socket, server_side=True)
threading.Thread(target=sink.serve_forever, daemon=True).start()

first = call("Query", QueryItem=[{"Select": "/vp:VP"}])
assert first.Data[0]._value_1[0].VoiceprintStatus._value_1 == "enrolled"
target = {
    "SecurityMechID": ["urn:liberty:security:2003-08:ClientTLS:null"],
    "Endpoint": f"https://{sink_address}/",
}
asked = {
    "invokeID": "first",
    "Select": STATE,
    "NotifyTo": target,
    "duration": datetime.timedelta(hours=1),
}
(granted,) = call("Subscribe", Subscription=[asked]).Notification
(listed,) = call("QuerySubscriptions").Subscription
assert (
    granted.invokeID == "first"
    and listed.subscriptionID == granted.subscriptionID
    and listed.Select == STATE
)

consent = new_data(
    client, f"{VP}Consent", id="biometrics", State="given", Purpose="Telephone banking"
)
call(
    "Modify",
    Modification=[
        {"Select": "/vp:VP/vp:Consent", "NewData": consent, "notChangedSince": first.timeStamp}
    ],
)
name, notification = messages.get(timeout=60)
assert name == "Notify" and notification.Data._value_1[0]._value_1 == "given"
changes = (
    call("Query", QueryItem=[{"Select": "/vp:VP", "changedSince": first.timeStamp}])
    .Data[0]
    ._value_1[0]
)
assert changes.Consent.Purpose._value_1 == "Telephone banking" and changes.Enrollment is None
(page,) = call(
    "Query",
    QueryItem=[{"Select": "/vp:VP/vp:Activity", "Sort": "-Time", "count": 1, "setReq": "Static"}],
).Data
(rest,) = call("Query", QueryItem=[{"setID": page.setID, "offset": page.nextOffset}]).Data
assert [it._value_1[0].Kind._value_1 for it in (page, rest)] == ["consent", "enrolled"]

withdrawn = {
    "Select": STATE,
    "NewData": new_data(draft, "{urn:voxverify:vp:draft:1}State", "withdrawn"),
    "overrideAllowed": True,
}
assert (
    draft.service.Modify(
        resource, [withdrawn], _soapheaders=correlation("messageId")
    ).body.Status.code
    == "ok"
)
answer = draft.service.Query(
    resource, [{"Select": STATE}], _soapheaders=correlation("messageId")
).body
assert (
    answer.Data[0]._value_1[0]._value_1
    == messages.get(timeout=60)[1].Data._value_1[0]._value_1
    == "withdrawn"
)

call("Modify", Modification=[{"Select": "/vp:VP", "overrideAllowed": True}])
name, notification = messages.get(timeout=60)
assert (name, notification.endReason) == ("Ended", "urn:liberty:dst:endreason:resourcedeleted")
