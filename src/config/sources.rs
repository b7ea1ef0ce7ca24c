//! Where settings come from, so that an error can say which one to mend.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use toml::Value;
use toml::de::DeTable;
use voxverify_common::files::read_text_file;

use super::settings::Config;
use super::value::Setting;

const PREFIX: &str = "VOXVERIFY_";
/// Variables that the command line reads.
const OTHER_VARIABLES: [&str; 4] = ["config", "password", "token", "url"];

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(super) String);

struct Given {
    value: Value,
    origin: String,
    folder: PathBuf,
}

/// Each source that is added outranks those before it.
#[derive(Default)]
pub struct Sources {
    given: HashMap<String, Given>,
    pub warnings: Vec<String>,
}

impl Sources {
    pub fn add_file(&mut self, path: &Path) -> Result<(), ConfigError> {
        let name = path.display();
        let text = read_text_file(path).map_err(|error| ConfigError(format!("cannot read {name}: {error}")))?;
        let line_at = |offset: usize| text[..text.floor_char_boundary(offset)].matches('\n').count() + 1;
        // The library's own message quotes the line, which may hold a password.
        let malformed = |error: toml::de::Error| {
            ConfigError(format!(
                "{name}, line {}: {}",
                line_at(error.span().map_or(0, |span| span.start)),
                error.message()
            ))
        };
        let mut values: toml::Table = text.parse().map_err(malformed)?;
        for key in DeTable::parse(&text).map_err(malformed)?.get_ref().keys() {
            let origin = format!("{name}, line {}", line_at(key.span().start));
            let (key, value) = values.remove_entry(&**key.get_ref()).expect("both come from the same text");
            if !Config::KEYS.contains(&key.as_str()) {
                return Err(ConfigError(format!(
                    "{origin}: unknown setting `{key}`; the nearest is `{}`",
                    nearest(&key, Config::KEYS)
                )));
            }
            self.given.insert(key, Given { value, origin, folder: path.parent().unwrap_or(path).into() });
        }
        Ok(())
    }

    /// An unknown variable is only a warning, since Kubernetes sets such names for a service called voxverify.
    pub fn add_variables(&mut self, variables: impl IntoIterator<Item = (String, String)>) {
        for (name, value) in variables {
            match name.strip_prefix(PREFIX).map(str::to_ascii_lowercase) {
                Some(key) if Config::KEYS.contains(&key.as_str()) => self.add(&key, value, name),
                Some(key) if !OTHER_VARIABLES.contains(&key.as_str()) => {
                    let nearest = nearest(&key, Config::KEYS).to_ascii_uppercase();
                    self.warnings.push(format!("{name} is no setting; the nearest is {PREFIX}{nearest}"));
                }
                _ => {}
            }
        }
    }

    pub fn add_flag(&mut self, key: &str, value: String) {
        self.add(key, value, format!("--{}", key.replace('_', "-")));
    }

    fn add(&mut self, key: &str, value: String, origin: String) {
        self.given.insert(key.into(), Given { value: value.into(), origin, folder: PathBuf::new() });
    }

    pub(super) fn read<T: Setting>(&self, key: &str, default: &str) -> Result<T, ConfigError> {
        match self.given.get(key) {
            Some(Given { value, origin, folder }) => {
                T::read(value, folder).map_err(|why| ConfigError(format!("{key} ({origin}): {why}")))
            }
            None => Ok(T::read(&default.into(), Path::new("")).expect("every default is valid")),
        }
    }
}

pub(super) fn nearest(unknown: &str, known: &[&'static str]) -> &'static str {
    let likeness = |key: &str| strsim::jaro_winkler(&unknown.to_ascii_lowercase(), key);
    known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).copied().unwrap_or_default()
}
