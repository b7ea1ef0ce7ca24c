//! Canonically equivalent spellings are one identifier. It is stored as it was first spelt, and found by any.

use sqlx::{AnyConnection, AssertSqlSafe, query_as};
use unicode_normalization::{UnicodeNormalization, is_nfc};

use super::changes::{Change, Subject};
use super::{Store, StoreError};

/// Each table that names identifiers, with the column that does. A voiceprint's spelling outranks the others.
const NAMING: [(&str, &str); 4] =
    [("voiceprints", "id"), ("consents", "id"), ("suspended_identifiers", "id"), ("resources", "voiceprint")];

/// Unicode's NFC, which all equivalent spellings share.
pub fn composed(text: &str) -> String {
    text.nfc().collect()
}

/// The forms that keyboards and file systems give: as it is, composed and decomposed.
pub(super) fn usual_forms(text: &str) -> [String; 3] {
    [text.into(), composed(text), text.nfd().collect()]
}

/// What a row's `composed` holds.
pub(super) fn composed_column(id: &str) -> String {
    if is_nfc(id) { String::new() } else { composed(id) }
}

/// The Kelvin sign and the Greek varia are the only characters that compose to these of ASCII.
fn has_one_spelling(id: &str) -> bool {
    id.is_ascii() && !id.contains(['K', '`'])
}

/// Those in use, the best first; or, if there is none, the one that was typed.
async fn spellings_on(database: &mut AnyConnection, typed: Subject<'_>) -> Result<Vec<String>, StoreError> {
    if has_one_spelling(typed.id) {
        return Ok(vec![typed.id.into()]);
    }
    let select = |(rank, (table, column))| {
        let start = format!("SELECT {column}, CAST({rank} AS BIGINT) FROM {table} WHERE repository = $1");
        format!("{start} AND {column} = $2 UNION ALL {start} AND composed = $2 AND composed <> ''")
    };
    let sql = NAMING.into_iter().enumerate().map(select).collect::<Vec<_>>().join(" UNION ALL ");
    let select = query_as(AssertSqlSafe(sql)).bind(typed.repository).bind(composed(typed.id));
    let mut found: Vec<(String, i64)> = select.fetch_all(database).await?;
    found.sort_by_key(|(id, rank)| (*rank, id != typed.id, id.clone()));
    let mut spellings = Vec::new();
    for (id, _) in found {
        if !spellings.contains(&id) {
            spellings.push(id);
        }
    }
    Ok(if spellings.is_empty() { vec![typed.id.into()] } else { spellings })
}

impl Store {
    /// How the identifier is stored. Where an earlier version enrolled two spellings, each finds its own voiceprint.
    pub async fn spelling(&self, typed: Subject<'_>) -> Result<String, StoreError> {
        if has_one_spelling(typed.id) {
            return Ok(typed.id.into());
        }
        Ok(spellings_on(&mut *self.pool().acquire().await?, typed).await?.swap_remove(0))
    }

    /// The repositories that have a voiceprint under any spelling of the identifier.
    pub async fn repositories_with(&self, id: &str) -> Result<Vec<String>, StoreError> {
        let select = sqlx::query_scalar(
            "SELECT name FROM repositories WHERE EXISTS (SELECT 1 FROM voiceprints WHERE repository = name AND id = $1)
             OR EXISTS (SELECT 1 FROM voiceprints WHERE repository = name AND composed = $1 AND composed <> '')
             ORDER BY name",
        );
        Ok(select.bind(composed(id)).fetch_all(&self.pool()).await?)
    }
}

impl Change {
    /// As `Store::spelling`.
    pub async fn spelling(&mut self, typed: Subject<'_>) -> Result<String, StoreError> {
        Ok(self.spellings(typed).await?.swap_remove(0))
    }

    /// Never empty. There are several only where an earlier version stored them.
    pub async fn spellings(&mut self, typed: Subject<'_>) -> Result<Vec<String>, StoreError> {
        spellings_on(self.database(), typed).await
    }
}
