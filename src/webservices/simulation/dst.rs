//! The data service's handlers, asked by a client that may do everything and by one that may only read the status.
//!
//! Each input meets a record that nothing has changed. So a crash depends on no earlier input, and no history grows long.

use std::io::Cursor;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Instant;

use axum::http::Method;
use serde_json::{Value, json};
use voxverify_access::{Authenticator, Client, ClientLimits, Directory, Principal};

use super::{NODE, document_of, request};
use crate::store::{AuditKind, Change, StoredConsent, StoredVoiceprint, Subject, now};
use crate::testing::principal;
use crate::voiceprints::Voiceprints;
use crate::voiceprints::manage::{ConsentState, Upload, Whose};
use crate::webservices::values::write_time;
use crate::webservices::{Dst, DstSettings};

const REPOSITORY: &str = "default";
/// What the reader has no grant for.
const HIDDEN: [&str; 6] = ["Enrollment", "Consent", "Suspended", "RetainUntil", "Group", "Activity"];

/// What all inputs share.
struct Scene {
    voiceprints: Voiceprints,
    directory: Arc<Directory>,
    /// The writer and the reader.
    clients: [Principal; 2],
    /// Each caller gets a copy, since an enrolment takes as long as hundreds of requests.
    original: StoredVoiceprint,
}

static SCENE: LazyLock<Scene> = LazyLock::new(|| NODE.runtime.block_on(Scene::new()));
/// The last input's caller, unless it wrote to the record. Most inputs are refused before they can.
static UNCHANGED: Mutex<Option<Caller>> = Mutex::new(None);

struct Caller {
    id: String,
    /// Each client's name for the record.
    resources: [String; 2],
}

/// A message's first character says who sends it: `r` the reader, `d` the writer in the draft, and any other the writer.
/// The rest is the body's content, in which `$R` is the record and `$T` the time.
pub fn run_dst<'a>(messages: impl Iterator<Item = &'a str>) {
    let scene = &*SCENE;
    let unchanged = UNCHANGED.lock().unwrap().take();
    let unchanged = NODE.runtime.block_on(async {
        let dst = Dst::new(DstSettings { tries: 1 }, NODE.services.clone(), scene.directory.clone());
        let mut caller = match unchanged {
            Some(caller) => caller,
            None => scene.new_caller().await,
        };
        let mut is_unchanged = true;
        for (number, message) in messages.enumerate() {
            let Some((sender, content)) = message.split_at_checked(1) else { continue };
            let client = usize::from(sender == "r");
            let before = if sender == "r" { Some(scene.standing(&caller).await) } else { None };
            let (path, namespace) =
                if sender == "d" { ("dst/draft", "urn:voxverify:vp:draft:1") } else { ("dst", "urn:voxverify:vp:1") };
            let body = envelope(number, namespace, &content.replace("$R", &caller.resources[client]));
            let request = request(&scene.clients[client], Method::POST, path, body);
            let answer = document_of(dst.handle(request).await).await.unwrap();
            assert!(!answer.contains("UnexpectedError") || content.contains("UnexpectedError"), "{answer}");
            if let Some(before) = before {
                let answer = roxmltree::Document::parse(&answer).unwrap();
                assert!(answer.descendants().all(|it| !HIDDEN.contains(&it.tag_name().name())), "{answer:?}");
                assert_eq!(scene.standing(&caller).await, before);
            }
            if tells_of_a_write(&answer) {
                is_unchanged = false;
                scene.renew_resources(&mut caller).await;
            }
        }
        is_unchanged.then_some(caller)
    });
    *UNCHANGED.lock().unwrap() = unchanged;
}

/// Only a request that was carried out gets a timeStamp.
fn tells_of_a_write(answer: &str) -> bool {
    answer.contains(" timeStamp=") && (answer.contains("<ModifyResponse") || answer.contains("<SubscribeResponse"))
}

fn envelope(number: usize, namespace: &str, content: &str) -> String {
    format!(
        "<S:Envelope xmlns:S='http://schemas.xmlsoap.org/soap/envelope/'><S:Header>\
         <Correlation xmlns='urn:liberty:sb:2003-08' messageID='m{number}' messageId='m{number}' timestamp='$T'/></S:Header>\
         <S:Body xmlns='{namespace}' xmlns:vp='{namespace}' xmlns:sb='urn:liberty:sb:2004-04'>{content}</S:Body></S:Envelope>"
    )
    .replace("$T", &write_time(now()))
}

impl Scene {
    async fn new() -> Self {
        let voiceprints = NODE.services.voiceprints.clone();
        let reader: Client = toml::from_str("name = 'reader'\ndst = { read = ['VoiceprintStatus'] }").unwrap();
        let clients = [Client::loopback(), reader];
        let limits = ClientLimits { sessions: 1, connections: 1, calls_per_second: 1, requests_per_second: 1 };
        let directory = Directory::new(clients.to_vec(), limits, Authenticator::new(Instant::now(), Vec::new()));
        let clients = clients.map(principal);

        let who = &clients[0];
        let id = "original";
        let content = Box::new(Cursor::new(include_bytes!("../../../tests/stores/enrolled.flac").to_vec()));
        let uploads = vec![Upload { name: String::new(), label: Default::default(), content }];
        voiceprints.enrol_files(who, (REPOSITORY, id), uploads, &Whose::default(), &mut Vec::new()).await.unwrap();
        voiceprints.put_group(who, REPOSITORY, "staff", None).await.unwrap();
        let original = voiceprints.store.voiceprints(REPOSITORY, &[id]).await.unwrap().remove(0);
        Self { voiceprints, directory: directory.into(), clients, original }
    }

    /// One who has consented and is enrolled. It is one change, since the store takes at most one each millisecond.
    async fn new_caller(&self) -> Caller {
        let mut change = self.voiceprints.store.change("").await.unwrap();
        let id = change.last_sequence().to_string();
        let subject = Subject { repository: REPOSITORY, id: &id };
        let state = ConsentState::Given.name();
        let consent =
            StoredConsent { id: id.clone(), state: state.into(), note: String::new(), at: change.at, expires_at: 0 };
        change.set_consent(REPOSITORY, &consent).await.unwrap();
        change.log(AuditKind::Consent, subject, json!({ "state": state })).await.unwrap();
        change.put_template(subject, &self.original.model, &self.original.template).await.unwrap();
        let resources = self.issue_resources(&mut change, subject).await;
        change.commit(AuditKind::Enrolled, subject, json!({})).await.unwrap();
        Caller { id, resources }
    }

    /// Deleting a record revokes them, and later messages are to reach what is left of it.
    async fn renew_resources(&self, caller: &mut Caller) {
        let store = &self.voiceprints.store;
        if store.resource(&caller.resources[0], &self.clients[0].client.name).await.unwrap().is_none() {
            let mut change = store.change("").await.unwrap();
            let subject = Subject { repository: REPOSITORY, id: &caller.id };
            caller.resources = self.issue_resources(&mut change, subject).await;
            change.finish().await.unwrap();
        }
    }

    async fn issue_resources(&self, change: &mut Change, subject: Subject<'_>) -> [String; 2] {
        let resources = [(); 2].map(|()| format!("urn:voxverify:resource:{:032x}", rand::random::<u128>()));
        for (who, resource) in self.clients.iter().zip(&resources) {
            change.issue_resource(subject, &who.client.name, resource).await.unwrap();
        }
        resources
    }

    /// What a client could change, once whatever is due has expired.
    async fn standing(&self, Caller { id, .. }: &Caller) -> Value {
        let voiceprints = &self.voiceprints;
        voiceprints.tidy_record(Subject { repository: REPOSITORY, id }).await.unwrap();
        json!((voiceprints.inspect(REPOSITORY, id).await.ok(), voiceprints.consent(REPOSITORY, id).await.unwrap()))
    }
}
