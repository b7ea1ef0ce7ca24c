use super::*;
use crate::support::web::Site;

/// With SCREENSHOTS set to a folder, it saves a picture of each state there.
#[test]
fn an_agent_works_the_panel_and_an_operator_the_console_in_chromium() {
    let [desk, stranger] = [(); 2]
        .map(|()| Site::start(None, |_| ("200 OK\r\nContent-Type: text/html".into(), b"<title>Desk</title>".into())));
    let [desk, stranger] = [desk, stranger].map(|site| format!("http://{}", site.address));
    let server = bank(&format!("panel_origins = ['{desk}']\nallow_uris = ['{desk}/']"), &["en", "ru"]);
    server.watch_for("ru");
    server.must("consent give -r bank en");
    server.must("repository set bank --require-consent true");
    let mut command = node("panel.mjs", &server);
    let steps = printed(command.arg(project(".assets/voices")).args([desk, stranger]), b"");
    assert!(steps.ends_with("done"), "{steps}");
    assert_eq!(server.entries("enrolled", "fr").len(), 1);
    server.must_exit(3, "voiceprint show -r bank fr", "");
}
