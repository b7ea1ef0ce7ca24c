//! How each type of setting is read from TOML. Flags and variables arrive as TOML strings.

use std::any::TypeId;
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use toml::Value;
use tracing::level_filters::LevelFilter;
use url::Url;
use voxverify_access::{Algorithm, Client, Secret, parse_network};
use voxverify_audio::PortRange;
use voxverify_engine::Precision;

use super::sources::nearest;
use super::web::{LineSetting, Origin, Scope};
use crate::content::AllowedPrefix;
use crate::store::PostgresUrl;

/// Keeps sums of limits and of deadlines far from overflow.
const LARGEST_NUMBER: usize = 1 << 40;
const LONGEST_SECONDS: usize = 10 * 365 * 86_400;

pub(super) trait Setting: Sized {
    /// A relative path is relative to `folder`.
    fn read(value: &Value, folder: &Path) -> Result<Self, String>;
}

fn text(value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text.trim().into()),
        Value::Integer(_) | Value::Boolean(_) => Ok(value.to_string()),
        other => Err(format!("expected a single value, not a TOML {}", other.type_str())),
    }
}

fn parsed<T: FromStr<Err: Display>>(value: &Value) -> Result<T, String> {
    text(value)?.parse().map_err(|error: T::Err| error.to_string())
}

macro_rules! setting {
    ($($kind:ty => |$value:ident| $read:expr,)*) => {$(
        impl Setting for $kind {
            fn read($value: &Value, _: &Path) -> Result<Self, String> {
                $read
            }
        }
    )*};
}

setting! {
    String => |value| text(value),
    Secret => |value| text(value).map(Secret::from),
    Algorithm => |value| parsed(value),
    AllowedPrefix => |value| parsed(value),
    Precision => |value| parsed(value),
    PostgresUrl => |value| parsed(value),
    LineSetting => |value| parsed(value),
    Origin => |value| parsed(value),
    Scope => |value| parsed(value),
    u16 => |value| whole_number(value, u16::MAX.into()).map(|number| number as u16),
    LevelFilter => |value| parsed(value),
    PortRange => |value| parsed(value),
    IpNet => |value| parse_network(&text(value)?),
    IpAddr => |value| text(value)?.trim_matches(['[', ']']).parse().map_err(|_| format!("{value} is not an IP address")),
    SocketAddr => |value| (text(value)?.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6)))
        .ok_or_else(|| format!("{value} is not an address and port, such as 127.0.0.1:5060 or [::1]:5060")),
    Url => |value| (parsed::<Url>(value).ok().filter(|url| ["http", "https"].contains(&url.scheme()) && url.query().is_none()))
        .ok_or_else(|| format!("{value} is not an http or https URL")),
    bool => |value| match text(value)?.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("{value} is neither true nor false")),
    },
    usize => |value| whole_number(value, LARGEST_NUMBER),
    Duration => |value| whole_number(value, LONGEST_SECONDS).map(|seconds| Duration::from_secs(seconds as u64)),
}

fn whole_number(value: &Value, largest: usize) -> Result<usize, String> {
    parsed(value)
        .ok()
        .filter(|number| (1..=largest).contains(number))
        .ok_or_else(|| format!("{value} is not a whole number from 1 to {largest}"))
}

impl Setting for PathBuf {
    fn read(value: &Value, folder: &Path) -> Result<Self, String> {
        let path = text(value)?;
        let at_home = path.strip_prefix("~/").zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
        Ok(at_home.unwrap_or_else(|| folder.join(path)))
    }
}

impl<T: Setting + 'static> Setting for Option<T> {
    fn read(value: &Value, folder: &Path) -> Result<Self, String> {
        // A boolean that is `off` is false, which may not be its default.
        if text(value).is_ok_and(|text| text.is_empty() || (text == "off" && TypeId::of::<T>() != TypeId::of::<bool>()))
        {
            Ok(None)
        } else {
            T::read(value, folder).map(Some)
        }
    }
}

/// In a string, commas separate the items.
impl<T: Setting> Setting for Vec<T> {
    fn read(value: &Value, folder: &Path) -> Result<Self, String> {
        match value {
            Value::Array(items) => items.iter().map(|item| T::read(item, folder)).collect(),
            _ => text(value)?
                .split(',')
                .filter(|item| !item.trim().is_empty())
                .map(|item| T::read(&item.into(), folder))
                .collect(),
        }
    }
}

/// In a string, it is an inline TOML array.
#[derive(Clone, Debug)]
pub struct Clients(pub Vec<Client>);

impl Setting for Clients {
    fn read(value: &Value, _: &Path) -> Result<Self, String> {
        let tables = match value {
            Value::String(text) => text.trim().parse().map_err(|error: toml::de::Error| error.message().to_string())?,
            other => other.clone(),
        };
        let Value::Array(tables) = tables else {
            return Err("expected a list of tables, each begun by [[clients]]".into());
        };
        let mut clients: Vec<Client> = Vec::new();
        for (index, table) in tables.into_iter().enumerate() {
            let unknown =
                table.as_table().and_then(|table| table.keys().find(|key| !Client::KEYS.contains(&key.as_str())));
            if let Some(key) = unknown {
                return Err(format!(
                    "client {} has the unknown key `{key}`; the nearest is `{}`",
                    index + 1,
                    nearest(key, Client::KEYS)
                ));
            }
            // The library's message would quote the password.
            if table.get("password").is_some_and(|password| !password.is_str()) {
                return Err(format!("the password of client {} must be in quotes", index + 1));
            }
            let secrets = [("audiohook", "secret"), ("twilio", "auth_token")];
            let mut given = secrets
                .iter()
                .filter_map(|(platform, key)| Some((key, table.get("streams")?.get(platform)?.get(key)?)));
            if let Some((key, _)) = given.find(|(_, secret)| !secret.is_str()) {
                return Err(format!("the `{key}` of client {} must be in quotes", index + 1));
            }
            let client: Client = table
                .try_into()
                .map_err(|error| format!("client {}: {}", index + 1, error.to_string().trim().replace('\n', " ")))?;
            client.check()?;
            if clients.iter().any(|earlier| earlier.name == client.name) {
                return Err(format!("two clients are named {}", client.name));
            }
            let api_key = |it: &Client| it.stream_rules().audiohook.as_ref().map(|key| key.api_key.clone());
            if api_key(&client).is_some() && clients.iter().any(|earlier| api_key(earlier) == api_key(&client)) {
                return Err(format!("the client {} has another's AudioHook api_key", client.name));
            }
            clients.push(client);
        }
        Ok(Self(clients))
    }
}
