//! The data service's handlers, asked by a client that may do everything and by one that may only read the status.

use std::io::Cursor;
use std::sync::Arc;
use std::time::Instant;

use axum::http::Method;
use serde_json::{Value, json};
use voxverify_access::{Authenticator, Client, ClientLimits, Directory, Principal};

use super::{NODE, document_of, request};
use crate::store::{Subject, now};
use crate::testing::principal;
use crate::voiceprints::Voiceprints;
use crate::voiceprints::manage::{ConsentState, Upload, Whose};
use crate::webservices::values::write_time;
use crate::webservices::{Dst, DstSettings};

const REPOSITORY: &str = "default";
const CALLER: &str = "0042";
/// What the reader has no grant for.
const HIDDEN: [&str; 6] = ["Enrollment", "Consent", "Suspended", "RetainUntil", "Group", "Activity"];

/// A message's first character says who sends it: `r` the reader, `d` the writer in the draft, and any other the writer.
/// The rest is the body's content, in which `$R` is the record and `$T` the time.
pub fn run_dst<'a>(messages: impl Iterator<Item = &'a str>) {
    let reader: Client = toml::from_str("name = 'reader'\ndst = { read = ['VoiceprintStatus'] }").unwrap();
    let clients = vec![Client::loopback(), reader];
    let [writer, reader] = [0, 1].map(|place| principal(clients[place].clone()));
    let limits = ClientLimits { sessions: 1, connections: 1, calls_per_second: 1, requests_per_second: 1 };
    let directory = Directory::new(clients, limits, Authenticator::new(Instant::now(), Vec::new()));
    let voiceprints = &NODE.services.voiceprints;
    NODE.runtime.block_on(async {
        let dst = Dst::new(DstSettings { tries: 1 }, NODE.services.clone(), Arc::new(directory));
        enrol_if_erased(voiceprints, &writer).await;
        for (number, message) in messages.enumerate() {
            let Some((sender, content)) = message.split_at_checked(1) else { continue };
            let who = if sender == "r" { &reader } else { &writer };
            let resource = voiceprints.issue_resource(who, REPOSITORY, CALLER, &who.client.name).await.unwrap();
            let before = standing(voiceprints).await;
            let (path, namespace) =
                if sender == "d" { ("dst/draft", "urn:voxverify:vp:draft:1") } else { ("dst", "urn:voxverify:vp:1") };
            let body = envelope(number, namespace, &content.replace("$R", &resource));
            let answer = document_of(dst.handle(request(who, Method::POST, path, body)).await).await.unwrap();
            assert!(!answer.contains("UnexpectedError") || content.contains("UnexpectedError"), "{answer}");
            if sender == "r" {
                let answer = roxmltree::Document::parse(&answer).unwrap();
                assert!(answer.descendants().all(|it| !HIDDEN.contains(&it.tag_name().name())), "{answer:?}");
                assert_eq!(standing(voiceprints).await, before);
            }
        }
    });
}

/// What a client could change, once whatever is due has expired.
async fn standing(voiceprints: &Voiceprints) -> Value {
    voiceprints.tidy_record(Subject { repository: REPOSITORY, id: CALLER }).await.unwrap();
    json!((voiceprints.inspect(REPOSITORY, CALLER).await.ok(), voiceprints.consent(REPOSITORY, CALLER).await.unwrap()))
}

fn envelope(number: usize, namespace: &str, content: &str) -> String {
    format!(
        "<S:Envelope xmlns:S='http://schemas.xmlsoap.org/soap/envelope/'><S:Header>\
         <Correlation xmlns='urn:liberty:sb:2003-08' messageID='m{number}' messageId='m{number}' timestamp='$T'/></S:Header>\
         <S:Body xmlns='{namespace}' xmlns:vp='{namespace}' xmlns:sb='urn:liberty:sb:2004-04'>{content}</S:Body></S:Envelope>"
    )
    .replace("$T", &write_time(now()))
}

async fn enrol_if_erased(voiceprints: &Voiceprints, who: &Principal) {
    if voiceprints.inspect(REPOSITORY, CALLER).await.is_ok() {
        return;
    }
    voiceprints.set_consent(who, REPOSITORY, CALLER, ConsentState::Given, "").await.unwrap();
    let content = Box::new(Cursor::new(include_bytes!("../../../tests/stores/enrolled.flac").to_vec()));
    let uploads = vec![Upload { name: String::new(), label: Default::default(), content }];
    voiceprints.enrol_files(who, (REPOSITORY, CALLER), uploads, &Whose::default(), &mut Vec::new()).await.unwrap();
}
