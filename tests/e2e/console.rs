//! The console and the agent's panel in Chromium, by keyboard and under axe-core. tests/peers/operator.mjs says how.

use std::process::Command;

use crate::support::web::Site;
use crate::support::*;

const HOUR_MS: i64 = 3_600_000;

/// Returns the requests that succeeded, each as a method and a path.
fn drive(script: &str, server: &Server, width: u32, more: &[&str]) -> String {
    let mut command = Command::new("node");
    command.arg(project("tests/peers").join(script)).arg(server.url()).arg(project(".assets/voices")).args(more);
    String::from_utf8(run(command.env("TOKEN", server.admin_token()).env("WIDTH", width.to_string()), b"")).unwrap()
}

fn enrolling_and_testing(width: u32) -> String {
    let server = Server::start(&format!("{DIGITS}\ndst = true"));
    let _live = Call::to(&server);
    let used = drive("console.mjs", &server, width, &[]);
    assert_eq!(server.json("repository show retail")["threshold"], 0.6);
    used
}

/// A month of working days, for the plots to draw.
#[tokio::main(flavor = "current_thread")]
async fn add_past_calls(server: &Server) {
    let present = jiff::Timestamp::now().as_millisecond() / HOUR_MS;
    let shares = [("accepted", 86), ("no-match", 5), ("too-little-speech", 4), ("not-enrolled", 3), ("enrolled", 6)];
    let mut rows = Vec::new();
    for hour in present - 30 * 24..present {
        let load = (1 + (8 - (hour % 24 - 13).abs()).max(0)) * if hour / 24 % 7 < 5 { 3 } else { 1 };
        let calls = |share| load * share / 4 + hour * share % 7;
        rows.extend(shares.map(|(name, share)| format!("({}, 'bank', '{name}', {})", hour * HOUR_MS, calls(share))));
    }
    let insert = sqlx::AssertSqlSafe(format!("INSERT INTO activity VALUES {}", rows.join(", ")));
    sqlx::raw_sql(insert).execute(&mut server.database().await).await.unwrap();
}

fn fraud_work(width: u32) -> String {
    let server = Server::start(&format!("{DIGITS}\nlockout_rejections = 2")).with_bank(&[]);
    add_past_calls(&server);
    let used = drive("fraud.mjs", &server, width, &[]);
    assert_eq!(server.json("review list --state confirmed").as_array().unwrap().len(), 2);
    used
}

fn upkeep(width: u32) -> String {
    let server = Server::on_sqlite().with_bank(&["ru"]);
    server.must("export -r bank cli.export --transfer-key cli.key");
    let used = drive("upkeep.mjs", &server, width, &[server.path("").to_str().unwrap()]);
    server.must("voiceprint verify -r copy ru @ru2");
    server.must_exit(0, "import -r again console.export --transfer-key console.key", "5 records stored");
    server.must("voiceprint verify -r again Zoë @fr2");
    used
}

fn live_calls(width: u32) -> String {
    let [desk, stranger] = [(); 2]
        .map(|()| Site::start(None, |_| ("200 OK\r\nContent-Type: text/html".into(), b"<title>Desk</title>".into())));
    let [desk, stranger] = [desk, stranger].map(|site| format!("http://{}", site.address));
    let server =
        Server::start(&format!("panel_origins = ['{desk}']\nallow_uris = ['{desk}/']")).with_bank(&["en", "ru"]);
    server.watch_for("ru");
    server.must("consent give -r bank en");
    server.must("consent give -r bank ru");
    server.must("repository set bank --require-consent true");
    let used = drive("panel.mjs", &server, width, &[&desk, &stranger]);
    assert_eq!(server.entries("enrolled", "fr").len(), 1);
    server.must_exit(3, "voiceprint show -r bank fr", "");
    used
}

/// Whether the request is to the route, whose parameters are in braces.
fn is_to(request: &str, route: &str) -> bool {
    let [request, route] = [request, route].map(|text| text.split('/').collect::<Vec<_>>());
    request.len() == route.len() && request.iter().zip(route).all(|(own, part)| *own == part || part.starts_with('{'))
}

fn assert_every_operation_is_done_at(width: u32) {
    let used = [enrolling_and_testing, fraud_work, upkeep, live_calls].map(|flow| flow(width)).concat();
    let document = Server::start("").api("GET /openapi.json", b"").1;
    let mut unused = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        let routes = methods.as_object().unwrap().keys().map(|method| format!("{} {path}", method.to_uppercase()));
        unused.extend(routes.filter(|route| !used.lines().any(|request| is_to(request, route))));
    }
    assert_eq!(unused, [""; 0]);
}

#[test]
fn all_that_the_api_offers_is_done_on_a_desktop() {
    assert_every_operation_is_done_at(1280);
}

#[test]
fn all_that_the_api_offers_is_done_on_a_phone() {
    assert_every_operation_is_done_at(390);
}
