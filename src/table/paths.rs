//! Finds the files that a list names, though their names may be spelt otherwise on disk.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use voxverify_common::encodings::decode;

use super::cells::without_invisibles;
use crate::store::composed;

/// A folder's entries, by their names as `as_typed` gives them, in lower case.
type Entries = HashMap<String, Vec<OsString>>;

/// It reads a folder once, and only if a name is not in it as written.
#[derive(Default)]
pub struct FileFinder(HashMap<PathBuf, Entries>);

/// macOS takes accents apart, and an archive from Windows may leave names in its own encoding.
fn as_typed(name: &std::ffi::OsStr) -> String {
    composed(&without_invisibles(&decode(name.as_encoded_bytes()).map(|it| it.text).unwrap_or_default()))
}

impl FileFinder {
    /// A path in a list is relative to the list, and may come from Windows.
    ///
    /// A name that differs in composition or case is taken if only one does. Otherwise the path is as written, and
    /// reading it says what is missing.
    pub fn beside(&mut self, list: &Path, file: &str) -> PathBuf {
        let written = list.with_file_name("").join(file.replace('\\', "/"));
        if written.exists() {
            return written;
        }
        let step = |folder: PathBuf, name: &std::ffi::OsStr| match folder.join(name) {
            exact if exact.exists() => Some(exact),
            _ => Some(folder.join(self.alike(&folder, &as_typed(name))?)),
        };
        let found = written.iter().try_fold(PathBuf::new(), step);
        found.unwrap_or(written)
    }

    fn alike(&mut self, folder: &Path, name: &str) -> Option<OsString> {
        let entries = self.0.entry(folder.into()).or_insert_with(|| {
            let mut entries = Entries::new();
            for entry in Path::new(".").join(folder).read_dir().into_iter().flatten().flatten() {
                entries.entry(as_typed(&entry.file_name()).to_lowercase()).or_default().push(entry.file_name());
            }
            entries
        });
        let in_any_case = entries.get(&name.to_lowercase())?;
        let in_its_case: Vec<&OsString> = in_any_case.iter().filter(|own| as_typed(own) == name).collect();
        match (&in_its_case[..], &in_any_case[..]) {
            (&[only], _) | ([], [only]) => Some(only.clone()),
            _ => None,
        }
    }
}
