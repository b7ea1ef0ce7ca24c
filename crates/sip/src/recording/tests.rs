//! Each vendor's layout, written from its description. The customer is 0770090001, and the agent 2001.

use voxverify_access::StreamRules;

use super::*;

const RFC: &str = "xmlns='urn:ietf:params:xml:ns:recording:1'";
const DRAFT: &str = "xmlns='urn:ietf:params:xml:ns:recording'";
const CUSTOMER: &str = "0770090001";

fn party(id: &str, number: &str) -> String {
    format!("<participant participant_id='{id}'><nameID aor='sip:{number}@pbx.example'/></participant>")
}

fn stream(id: &str, label: &str) -> String {
    format!("<stream stream_id='{id}' session_id='s'><label>{label}</label></stream>")
}

fn sends(participant: &str, streams: &[&str]) -> String {
    let sent: String = streams.iter().map(|id| format!("<send>{id}</send>")).collect();
    format!("<participantstreamassoc participant_id='{participant}'>{sent}</participantstreamassoc>")
}

fn leaves(participant: &str) -> String {
    format!(
        "<participantsessionassoc participant_id='{participant}' session_id='s'>\
         <disassociate-time>2026-01-01T10:00:00Z</disassociate-time></participantsessionassoc>"
    )
}

fn document(mode: &str, parts: &[String]) -> String {
    format!("\r\n<?xml version='1.0'?><recording {RFC}><datamode>{mode}</datamode>{}</recording>", parts.concat())
}

fn usual() -> String {
    let parts = [party("c", CUSTOMER), party("a", "2001"), stream("x", "1"), stream("y", "2")];
    document("complete", &[parts.concat(), sends("a", &["y"]), sends("c", &["x"])])
}

struct Recording {
    roster: Roster,
    lines: Vec<RecordedLine>,
    rules: StreamRules,
}

impl Recording {
    fn on(labels: &[&str]) -> Self {
        let line = |(position, label): (usize, &&str)| RecordedLine { position, label: Some(label.to_string()) };
        Self {
            roster: Roster::default(),
            lines: labels.iter().enumerate().map(line).collect(),
            rules: Default::default(),
        }
    }

    /// The customer's generation, number, line and rule.
    fn state(&mut self) -> String {
        match self.roster.parties(&self.lines, &self.rules) {
            Parties::Known(Customer { generation, number, rule, line, is_mixed, .. }) => {
                let line = line.map_or("held".into(), |line| format!("on {line}"));
                let mixed = if is_mixed { ", mixed" } else { "" };
                format!("#{generation} {} {line} by {rule}{mixed}", number.unwrap_or_default())
            }
            other => format!("{other:?}"),
        }
    }

    fn after(&mut self, document: &str) -> String {
        self.roster.merge(Metadata::parse(document).unwrap());
        self.state()
    }
}

fn draft_party(id: &str, number: &str, sent: &str, extra: &str) -> String {
    format!("<participant id='{id}' session='s'><nameID aor='sip:{number}@a'/><send>{sent}</send>{extra}</participant>")
}

fn broadworks(call: &str, streams: [&str; 2], mode: &str) -> String {
    let party = |id, aor, sent| {
        format!("<participant id='{id}'><aor>{aor}</aor><send>\n<id>{sent}</id>\n</send></participant>")
    };
    format!(
        "<recording_metadata xmlns='urn:ietf:params:xml:ns:siprec'><dataMode>complete</dataMode><recording id='r'/>{}{}\
         <stream id='urn:1'><label>1</label><mode>{mode}</mode></stream><stream id='urn:2'><label>2</label></stream>\
         <extensiondata><callType>{call}</callType></extensiondata></recording_metadata>",
        party("a", "sip:2001@pbx.example".into(), streams[0]),
        party("c", format!("sip:{CUSTOMER}@carrier.example;user=phone"), streams[1]),
    )
}

#[test]
fn the_customer_is_found_in_each_vendors_layout() {
    let calling = |is: bool| {
        format!("<extensiondata xmlns:apkt='urn:apkt'><apkt:callingParty>{is}</apkt:callingParty></extensiondata>")
    };
    let draft = |parties: [String; 2], labels: [&str; 2]| {
        let streams = format!(
            "<stream id='x'><label>{}</label></stream><stream id='y'><label>{}</label></stream>",
            labels[0], labels[1]
        );
        format!("<recording {DRAFT}><datamode>complete</datamode>{}{streams}</recording>", parties.concat())
    };
    let oracle = draft(
        [draft_party("a", "2001", "x", &calling(false)), draft_party("c", CUSTOMER, "y", &calling(true))],
        ["16777227", "16777228"],
    );
    let audiocodes =
        draft([draft_party("c", CUSTOMER, "x", "<recv>y</recv>"), draft_party("a", "2001", "y", "")], ["1", "2"]);
    let ribbon = format!(
        "<tns:recording xmlns:tns='urn:ietf:params:xml:ns:recording'><tns:group><callData xmlns='urn:callData'>\
         <fromhdr>\"A; B\" &lt;sip:{CUSTOMER}@a&gt;;tag=1</fromhdr><callid>original</callid></callData></tns:group>{}</tns:recording>",
        [
            party("a", "2001"),
            party("c", CUSTOMER),
            stream("x", "1"),
            stream("y", "2"),
            sends("a", &["x"]),
            sends("c", &["y"])
        ]
        .concat()
        .replace("sip:", "")
        .replace('<', "<tns:")
        .replace("<tns:/", "</tns:")
    );
    let old_opensips =
        document("complete", &[party("c", CUSTOMER), party("a", "2001"), stream("x", "1"), stream("y", "2")]);
    let sems = usual().replace(">1<", ">a_leg<").replace(">2<", ">b_leg<");
    let metaswitch = format!(
        "<recording id='r' {DRAFT}>{}<stream id='x' session_id='s'><label>1</label></stream></recording>",
        [party("c", CUSTOMER), sends("c", &["x"]), party("a", "2001"), sends("a", &["x"])].concat()
    );
    let inbound = format!("<termCall><callingPartyNumber>sip:{CUSTOMER}@b</callingPartyNumber></termCall>");
    let outbound = format!(
        "<origCall><callingPartyNumber>sip:2001@b</callingPartyNumber><calledPartyNumber>tel:{CUSTOMER}</calledPartyNumber></origCall>"
    );
    let apart = ["urn:1", "urn:2"];
    for (vendor, labels, body, expected) in [
        ("Cisco, jambonz", &["1", "2"][..], usual(), "on 0 by first-participant"),
        ("lines in another order", &["2", "1"], usual(), "on 1 by first-participant"),
        ("Oracle", &["16777227", "16777228"], oracle, "on 1 by vendor-hint"),
        ("AudioCodes", &["1", "2"], audiocodes, "on 0 by first-participant"),
        ("Ribbon", &["1", "2"], ribbon, "on 1 by vendor-hint"),
        ("old OpenSIPS", &["1", "2"], old_opensips.clone(), "on 0 by first-participant"),
        ("old OpenSIPS with one stream", &["1"], old_opensips, "on 0 by first-participant, mixed"),
        ("SEMS", &["a_leg", "b_leg"], sems, "on 0 by first-participant"),
        ("Metaswitch", &["1"], metaswitch, "on 0 by first-participant, mixed"),
        ("BroadWorks, inbound", &["1", "2"], broadworks(&inbound, apart, "separate"), "on 1 by vendor-hint"),
        ("BroadWorks, outbound", &["1", "2"], broadworks(&outbound, apart, "separate"), "on 1 by vendor-hint"),
        ("BroadWorks, bare", &["1", "2"], broadworks("", apart, "separate"), "on 1 by vendor-hint"),
        ("BroadWorks, mixed", &["1"], broadworks(&inbound, ["urn:2", "urn:1"], "mixed"), "on 0 by vendor-hint, mixed"),
    ] {
        assert_eq!(Recording::on(labels).after(&body), format!("#0 {CUSTOMER} {expected}"), "{vendor}");
    }
}

#[test]
fn ciscos_headers_stand_for_metadata() {
    let header = "X-Cisco-Recording-Participant";
    let invite = Message::request("INVITE", "sip:a")
        .with(header, format!("sip:{CUSTOMER}@a;media-index=\"1\""))
        .with(header, "sip:2001@a;media-index=\"0\"");
    let mut recording = Recording::on(&["", ""]);
    recording.roster.merge(Metadata::from_headers(&invite).unwrap());
    assert_eq!(recording.state(), format!("#0 {CUSTOMER} on 1 by first-participant"));
}

#[test]
fn a_clients_rule_outranks_the_order_and_is_named() {
    let pattern = |text: &str| Some(text.to_string().try_into().unwrap());
    for (rules, expected) in [
        (StreamRules { customer_label: Some("2".into()), ..Default::default() }, "2001 on 1 by customer_label"),
        (StreamRules { customer_number: pattern(r"\d{4}"), ..Default::default() }, "2001 on 1 by customer_number"),
        (StreamRules { agent_number: pattern("07.*"), ..Default::default() }, "2001 on 1 by agent_number"),
        (StreamRules { outbound: true, ..Default::default() }, "2001 on 1 by outbound"),
        (StreamRules { customer_number: pattern("9.*"), ..Default::default() }, "0770090001 on 0 by first-participant"),
    ] {
        assert_eq!(Recording { rules, ..Recording::on(&["1", "2"]) }.after(&usual()), format!("#0 {expected}"));
    }
}

#[test]
fn late_metadata_is_waited_for_and_a_dummy_is_nobody() {
    let mut avaya = Recording::on(&["10", "20"]);
    assert_eq!((avaya.state().as_str(), avaya.roster.lacks_snapshot()), ("AwaitingMetadata", true));
    avaya.rules.outbound = true;
    let first = [party("a", "2001"), sends("a", &["x"]), stream("x", "10")].concat();
    let ringing = [first.clone(), party("d", "ASBCE"), sends("d", &[]), stream("", "20")];
    assert_eq!(avaya.after(&document("complete", &ringing).replace("datamode", "dataMode")), "NoCustomer");
    let answered = [first, party("c", CUSTOMER), sends("c", &["y"]), stream("y", "20")];
    assert_eq!(avaya.after(&document("complete", &answered)), format!("#0 {CUSTOMER} on 1 by outbound"));
    assert!(!avaya.roster.lacks_snapshot());
}

#[test]
fn the_agent_is_not_the_customer_for_having_been_named_first() {
    let agent = [party("a", "2001"), sends("a", &["y"]), stream("y", "2")].concat();
    for early in
        [document("partial", std::slice::from_ref(&agent)), document("complete", &[party("d", "ASBCE"), agent])]
    {
        let mut call = Recording::on(&["1", "2"]);
        call.after(&early);
        assert!(call.after(&usual()).ends_with(&format!("{CUSTOMER} on 0 by first-participant")));
    }
}

#[test]
fn a_new_agent_on_broadworks_is_not_the_customer_for_being_listed_second() {
    let mut call = Recording::on(&["1", "2"]);
    let before = call.after(&broadworks("", ["urn:1", "urn:2"], "separate"));
    let update = "<recording_metadata><dataMode>partial</dataMode><participant id='a'><disassociate-time>1</disassociate-time>\
        </participant><participant id='b'><aor>sip:2002@a</aor><send><id>urn:1</id></send></participant></recording_metadata>";
    assert_eq!(call.after(update), before);
}

#[test]
fn a_hold_a_new_order_a_new_agent_and_the_end_of_the_call_leave_the_customer_who_she_is() {
    let mut call = Recording::on(&["1", "2"]);
    let [talking, held] = ["on 0", "held"].map(|state| format!("#0 {CUSTOMER} {state} by first-participant"));
    assert_eq!(call.after(&usual()), talking);
    assert_eq!(call.after(&document("partial", &[sends("c", &[])])), held);
    assert_eq!(call.after(&document("partial", &[sends("c", &["x"])])), talking);
    assert_eq!(call.after(&document("partial", &[leaves("a"), party("b", "2002"), sends("b", &["y"])])), talking);
    let reordered = [party("b", "2002"), party("c", CUSTOMER), stream("x", "1"), stream("y", "2")].concat();
    assert_eq!(call.after(&document("complete", &[reordered, sends("b", &["y"]), sends("c", &["x"])])), talking);
    assert_eq!(call.after(&document("partial", &[leaves("b"), leaves("c")])), held);
}

#[test]
fn another_person_on_the_customers_stream_is_a_new_customer() {
    let newcomer = |stream| document("partial", &[leaves("c"), party("n", "0770090002"), sends("n", &[stream])]);
    for (what, update, expected, lacks_snapshot) in [
        ("on the same stream", newcomer("x"), "#1 0770090002 on 0 by transfer", false),
        ("on one that nothing describes", newcomer("z"), "#1 0770090002 on 0 by transfer", true),
        (
            "under the same identifier",
            usual().replace(CUSTOMER, "0770090002"),
            "#1 0770090002 on 0 by first-participant",
            false,
        ),
        (
            "while she stays in the session",
            document("partial", &[sends("c", &[]), party("n", "0770090002"), sends("n", &["x"])]),
            "#1 0770090002 on 0 by transfer",
            false,
        ),
        ("the agent", document("partial", &[leaves("c"), sends("a", &["x"])]), "NoCustomer", false),
        (
            "the agent beside her",
            document("partial", &[sends("c", &["y"]), sends("a", &["x", "y"])]),
            "#0 0770090001 on 1 by first-participant, mixed",
            false,
        ),
        ("nobody", document("partial", &[leaves("c")]), "NoCustomer", false),
        (
            "beside her",
            document("partial", &[party("n", "0770090002"), sends("n", &["x"])]),
            "#0 0770090001 on 0 by first-participant, mixed",
            false,
        ),
    ] {
        let mut call = Recording::on(&["1", "2"]);
        call.after(&usual());
        assert_eq!((call.after(&update).as_str(), call.roster.lacks_snapshot()), (expected, lacks_snapshot), "{what}");
    }
}

#[test]
fn metadata_that_cannot_be_read_says_why_without_quoting_it() {
    let crowd: Vec<_> = (0..65).map(|n| party(&n.to_string(), CUSTOMER)).collect();
    for (body, why) in [
        (usual().replace("</participant>", "</0770090001>"), "malformed"),
        ("<other/>".into(), "root"),
        (format!("<!DOCTYPE a [<!ENTITY b 'c'>]><recording {RFC}/>"), "malformed"),
        (document("complete", &crowd), "more than 64"),
        ("<recording>".repeat(40), "deeper"),
    ] {
        let said = Metadata::parse(&body).unwrap_err();
        assert!(said.contains(why) && !said.contains(CUSTOMER), "{said}");
    }
}

#[test]
fn either_tag_or_metadata_makes_a_recording_but_an_mrcp_offer_stays_one() {
    let invite = |name: &str, value: &str| Message::request("INVITE", "sip:a").with(name, value);
    for (message, has_metadata, expected) in [
        (invite("Require", "timer, SIPREC"), false, true),
        (invite("Contact", "<sip:a>;+sip.src"), false, true),
        (invite("Contact", "\"A\" <sip:a;transport=tcp;+sip.src>"), false, true),
        (invite("Contact", "<sip:a>;src"), false, true),
        (invite("Contact", "<sip:src@a>"), true, true),
        (invite("Contact", "<sip:src@a>"), false, false),
    ] {
        assert_eq!(is_asked_for(&message, Some("m=audio"), has_metadata), expected, "{message:?}");
    }
    assert!(!is_asked_for(&invite("Contact", "<sip:a>;src"), Some("m=application 9 TCP/MRCPv2 1"), true));
}
