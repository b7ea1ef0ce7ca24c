//! The WebSockets under /stream: who is opening one, by what proof.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::extract::State;
use axum::extract::ws::WebSocketUpgrade;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::http::header::HOST;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use axum::routing::get;
use url::Url;
use voxverify_access::{Client, Principal, StreamRules, basic_login};
use voxverify_common::quota::Quota;
use voxverify_net::Peer;

use super::auth::{self, Role, bearer, peer_of};
use super::problem::Problem;
use super::{Admin, Ready};
use crate::metrics::METRICS;
use crate::store::now;
use crate::streams::socket::signatures::{
    API_KEY, FRESH_FOR, ORGANIZATION_ID, SESSION_ID, TWILIO_SIGNATURE, Upgrade, WRONG_KEY, is_twilios,
};
use crate::streams::socket::{AudioHook, Ending, Pcm, Protocol, Twilio};
use crate::streams::{Source, passes};

/// Those of jambonz and of Asterisk, which close a socket that does not echo theirs.
const SUBPROTOCOLS: [&str; 3] = ["audio.drachtio.org", "audio.jambonz.org", "media"];
/// Sockets that are open only to be told that they are refused. Beyond these a stranger gets a plain 401.
static STRANGERS: LazyLock<Arc<Quota>> = LazyLock::new(|| Quota::new(64));
const STRANGERS_FROM_ONE_ADDRESS: usize = 16;

type Upgrading = Result<WebSocketUpgrade, WebSocketUpgradeRejection>;

pub(super) fn routes() -> Router<Ready> {
    let ways = [("audiohook", get(audiohook)), ("twilio", get(twilio)), ("pcm", get(pcm))];
    ways.into_iter().fold(Router::new(), |routes, (name, way)| {
        routes.route(&format!("/stream/{name}"), way.clone()).route(&format!("/stream/{name}/"), way)
    })
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

fn required(upgrade: Upgrading) -> Result<WebSocketUpgrade, Problem> {
    upgrade.map_err(|why| Problem::malformed(format!("this path takes a WebSocket: {}", why.body_text())))
}

fn count_refusal(source: Source) {
    METRICS.streams_refused.get_or_create(&[("source", source.name())]).inc();
}

fn unauthorized(source: Source, why: &str) -> Problem {
    count_refusal(source);
    Problem::new(StatusCode::UNAUTHORIZED, why)
}

fn open<P: Protocol>(
    admin: &Admin,
    parts: &Parts,
    upgrade: WebSocketUpgrade,
    mut who: Principal,
    protocol: P,
) -> Result<Response, Problem> {
    if auth::is_forwarded(parts) {
        Arc::make_mut(&mut who.client).lockout.get_or_insert(true);
    }
    admin.streams.upgrade(upgrade, who, protocol).map_err(|refusal| {
        count_refusal(P::SOURCE);
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, refusal)
    })
}

/// Where the peer may think that it has connected: by its Host header, or at the proxy that `http_advertise` names.
fn public_urls(admin: &Admin, parts: &Parts, scheme: &str) -> Vec<Url> {
    let target = parts.uri.path_and_query().map_or("/", |it| it.as_str());
    let advertised = admin.settings.advertised.iter().map(|url| url[url::Position::BeforeHost..].trim_end_matches('/'));
    let bases = [header(&parts.headers, HOST.as_str())].into_iter().chain(advertised);
    bases.filter_map(|base| format!("{scheme}://{base}{target}").parse().ok()).collect()
}

async fn audiohook(State(ready): State<Ready>, parts: Parts, upgrade: Upgrading) -> Result<Response, Problem> {
    let admin = auth::admin(&ready)?;
    let upgrade = required(upgrade)?;
    let peer = peer_of(&parts);
    let session =
        |rules| AudioHook::new(header(&parts.headers, SESSION_ID), header(&parts.headers, ORGANIZATION_ID), rules);
    let why = match audiohook_signer(admin, &parts, peer) {
        Ok((client, nonce)) => {
            let store = &admin.services.voiceprints.store;
            let secret = format!("{} {nonce}", client.name);
            if store.while_reachable(store.spend(&secret, now() + 2000 * FRESH_FOR)).await? {
                return open(
                    admin,
                    &parts,
                    upgrade,
                    Principal::new(client.clone(), peer.address),
                    session(client.stream_rules()),
                );
            }
            "the signature has been used before"
        }
        Err(why) => why,
    };
    let refusal = unauthorized(Source::Audiohook, why);
    let slot = STRANGERS.take(&peer.address.to_string(), STRANGERS_FROM_ONE_ADDRESS).ok_or(refusal)?;
    Ok(admin.streams.refuse(upgrade, session(&StreamRules::default()), Ending::Unauthorized(why.into()), slot))
}

/// With the signature's nonce.
fn audiohook_signer<'a>(
    admin: &'a Admin,
    parts: &Parts,
    peer: &Peer,
) -> Result<(&'a Arc<Client>, String), &'static str> {
    let api_key = header(&parts.headers, API_KEY);
    let keyed = |client: &'a Arc<Client>| Some((client, client.stream_rules().audiohook.as_ref()?));
    let known = admin.directory.possible_signers(peer).filter_map(keyed).find(|(_, key)| key.api_key == api_key);
    // An unknown key is checked as any other, so that it is refused in the same words.
    let key = known.map_or_else(|| rand::random::<[u8; 32]>().to_vec().into(), |(_, key)| key.octets());
    let mut outcome = Err(WRONG_KEY);
    for url in public_urls(admin, parts, "wss") {
        let target = &url[url::Position::BeforePath..];
        let as_written = header(&parts.headers, HOST.as_str());
        for authority in [url.authority(), as_written] {
            if outcome == Err(WRONG_KEY) {
                outcome = Upgrade { target, authority, headers: &parts.headers }.verify(&key, now() / 1000);
            }
        }
    }
    outcome.and_then(|nonce| Ok((known.ok_or(WRONG_KEY)?.0, nonce)))
}

/// The signature is the same for every call, so `start` must bring a single-use token too.
async fn twilio(State(ready): State<Ready>, parts: Parts, upgrade: Upgrading) -> Result<Response, Problem> {
    let admin = auth::admin(&ready)?;
    let upgrade = required(upgrade)?;
    let peer = peer_of(&parts);
    let seen_as = ["wss", "ws"].map(|scheme| public_urls(admin, &parts, scheme)).concat();
    let has_signed = |client: &&Arc<Client>| {
        let Some(key) = &client.stream_rules().twilio else { return false };
        let urls = key.url.as_ref().map_or_else(|| seen_as.clone(), |url| url.parse().into_iter().collect());
        urls.iter().any(|url| is_twilios(header(&parts.headers, TWILIO_SIGNATURE), key.auth_token.expose(), url))
    };
    let why = "X-Twilio-Signature is missing, or is not that of a client's `auth_token` and `url`";
    let client =
        admin.directory.possible_signers(peer).find(has_signed).ok_or_else(|| unauthorized(Source::Twilio, why))?;
    open(admin, &parts, upgrade, Principal::new(client.clone(), peer.address), Twilio::default())
}

async fn pcm(State(ready): State<Ready>, parts: Parts, upgrade: Upgrading) -> Result<Response, Problem> {
    let admin = auth::admin(&ready)?;
    let upgrade = required(upgrade)?.protocols(SUBPROTOCOLS);
    let query: Vec<_> = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()).collect();
    // A mistake in the URL must not use a token up.
    let protocol = Pcm::new(query.iter().map(|(name, value)| (&**name, &**value))).map_err(Problem::malformed);
    let protocol = protocol.inspect_err(|_| count_refusal(Source::Pcm))?;
    let login = basic_login(header(&parts.headers, "Authorization"));
    let peer = peer_of(&parts);
    let private_login = login.as_ref().filter(|_| peer.encrypted || peer.address.is_loopback());
    if let Some(who) = private_login.and_then(|it| admin.directory.identify_by_password(peer, Some(it))) {
        return open(admin, &parts, upgrade, who, protocol);
    }
    let in_query = query.iter().find(|(name, _)| name == "token").map(|(_, value)| &**value);
    let secret =
        bearer(&parts).or(login.as_ref().map(|(_, password)| password.as_str())).or(in_query).unwrap_or_default();
    let store = &admin.services.voiceprints.store;
    let finding =
        async { if passes::is_pass(secret) { passes::spend(store, secret).await } else { store.token(secret).await } };
    let why =
        "this needs a client's name and password over HTTPS, an operator's token, or a single-use token that is unused";
    let token = store.while_reachable(finding).await?.ok_or_else(|| unauthorized(Source::Pcm, why))?;
    // Whoever can send any audio can try any recording against any voiceprint.
    if Role::from_name(&token.role).is_none_or(|role| role < Role::Operator) {
        count_refusal(Source::Pcm);
        return Err(Problem::new(StatusCode::FORBIDDEN, "sending audio needs the operator role"));
    }
    open(admin, &parts, upgrade, auth::principal(&token, "token", &parts), protocol)
}
