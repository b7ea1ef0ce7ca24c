use tokio::sync::mpsc;
use voxverify_common::quota::Quota;
use voxverify_mrcp::{ChannelId, Link, Request, RequestId, SessionId};
use voxverify_sip::DialogId;

use super::*;
use crate::session::task::{Lease, Mail, spawn};
use crate::testing::{principal, services};

#[tokio::test]
async fn a_panic_answers_501_hangs_up_that_call_and_leaves_the_others() {
    let folder = tempfile::tempdir().unwrap();
    let services = services(&folder).await;
    let registry = crate::session::simulation::offers::registry();
    let sessions = Quota::new(2);
    let (hang_ups, mut hung_up) = mpsc::unbounded_channel();
    let [(failing, failing_mail), (_, healthy_mail)] = [(); 2].map(|()| {
        let dialog = DialogId::random();
        let (mailbox, mail) = mpsc::channel(1);
        let lease =
            Lease { dialog, hang_ups: Some(hang_ups.clone()), line: None, _slot: sessions.take("ivr", 2).unwrap() };
        spawn(services.clone(), registry.clone(), principal(Client::loopback()), mail, lease);
        (dialog, mailbox)
    });
    let (link, mut inbox) = Link::new();
    let start = StartLine::Request { method: "STOP".into(), id: RequestId(1) };
    let request = || {
        Box::new(
            Request::new(
                Message { start: start.clone(), headers: Default::default(), body: Default::default() },
                &link,
            )
            .unwrap(),
        )
    };

    assert!(failing_mail.send(Mail::Panic(request())).await.is_ok());
    assert_eq!((brief(&inbox.recv().await.unwrap()).as_str(), hung_up.recv().await), ("501", Some(failing)));
    let channel = ChannelId { session: SessionId::random(), resource: Verifier };
    assert!(healthy_mail.send(Mail::Request(channel, request())).await.is_ok());
    assert_eq!(brief(&inbox.recv().await.unwrap()), "405");
    assert!(sessions.in_use() == 1 && hung_up.is_empty() && !healthy_mail.is_closed());
}
