//! The part of the third migration that SQL cannot do.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::TryStreamExt;
use serde_json::Value;
use sqlx::{AnyConnection, AssertSqlSafe, query, query_as, query_scalar};

use super::spellings::{composed, composed_column};
use super::{AuditKind, StoreError};

/// Each table that names identifiers, with the column that does.
const NAMING: [(&str, &str); 3] = [("voiceprints", "id"), ("consents", "id"), ("resources", "voiceprint")];

pub(super) async fn finish(database: &mut AnyConnection) -> Result<(), StoreError> {
    for (repository, id) in note_composed_forms(database).await? {
        gather_spellings(database, &repository, &id).await?;
    }
    retire_former_uris(database).await?;
    mark_tokens_of_nodes(database).await
}

/// Returns the repository and the composed form of each identifier that is stored in another.
async fn note_composed_forms(database: &mut AnyConnection) -> Result<BTreeSet<(String, String)>, StoreError> {
    let mut found = BTreeSet::new();
    for (table, column) in NAMING {
        let rows = query_as(AssertSqlSafe(format!("SELECT repository, {column} FROM {table}"))).fetch(&mut *database);
        let others = rows.try_filter(|(_, id): &(String, String)| std::future::ready(!composed_column(id).is_empty()));
        for (repository, id) in others.try_collect::<Vec<_>>().await? {
            let update = format!("UPDATE {table} SET composed = $3 WHERE repository = $1 AND {column} = $2");
            query(AssertSqlSafe(update))
                .bind(&repository)
                .bind(&id)
                .bind(composed(&id))
                .execute(&mut *database)
                .await?;
            found.insert((repository, composed(&id)));
        }
    }
    Ok(found)
}

/// Brings the newest consent, and clients' resources, to the voiceprint's spelling. Where several spellings each have
/// a voiceprint, all stay as they are.
async fn gather_spellings(database: &mut AnyConnection, repository: &str, id: &str) -> Result<(), StoreError> {
    let mut spellings = Vec::new();
    for ((table, column), order) in NAMING.into_iter().zip(["id", "at DESC", "id"]) {
        let select = format!(
            "SELECT {column} FROM {table} WHERE repository = $1 AND ({column} = $2 OR (composed = $2 AND composed <> ''))
             ORDER BY {order}"
        );
        let select = query_scalar::<_, String>(AssertSqlSafe(select)).bind(repository).bind(id);
        spellings.push(select.fetch_all(&mut *database).await?);
    }
    let (voiceprints, consents) = (&spellings[0], &spellings[1]);
    let Some(kept) = spellings.iter().flatten().next().filter(|_| voiceprints.len() <= 1) else { return Ok(()) };
    for older in consents.iter().skip(1) {
        let delete = query("DELETE FROM consents WHERE repository = $1 AND id = $2");
        delete.bind(repository).bind(older).execute(&mut *database).await?;
    }
    for other in spellings.iter().flatten().filter(|other| *other != kept) {
        for sql in [
            "UPDATE consents SET id = $3, composed = $4 WHERE repository = $1 AND id = $2",
            "UPDATE resources SET voiceprint = $3, composed = $4 WHERE repository = $1 AND voiceprint = $2
             AND client NOT IN (SELECT client FROM resources WHERE repository = $1 AND voiceprint = $3)",
            "UPDATE subscriptions SET voiceprint = $3 WHERE repository = $1 AND voiceprint = $2
             AND resource IN (SELECT id FROM resources WHERE repository = $1 AND voiceprint = $3 AND composed = $4)",
        ] {
            query(sql)
                .bind(repository)
                .bind(other)
                .bind(kept)
                .bind(composed_column(kept))
                .execute(&mut *database)
                .await?;
        }
    }
    Ok(())
}

/// The audit trail has every name and URI that a repository ever had.
async fn retire_former_uris(database: &mut AnyConnection) -> Result<(), StoreError> {
    let select = query_as("SELECT repository, detail FROM changes WHERE kind IN ($1, $2) ORDER BY sequence")
        .bind(AuditKind::RepositoryCreated.name())
        .bind(AuditKind::RepositoryChanged.name());
    let entries: Vec<(String, String)> = select.fetch_all(&mut *database).await?;
    let mut former = BTreeMap::new();
    for (repository, detail) in entries {
        let detail: Value = serde_json::from_str(&detail).unwrap_or_default();
        let uris = detail["uris"].as_array().into_iter().flatten().filter_map(Value::as_str);
        former
            .extend(uris.chain([&*repository]).map(|uri| (uri.trim_end_matches('/').to_string(), repository.clone())));
    }
    for (uri, repository) in former {
        let insert = query(
            "INSERT INTO retired_uris SELECT $1, $2 WHERE NOT EXISTS (SELECT 1 FROM repository_uris WHERE uri = $1)
             AND NOT EXISTS (SELECT 1 FROM repositories WHERE name = $1)",
        );
        insert.bind(uri).bind(repository).execute(&mut *database).await?;
    }
    Ok(())
}

/// A node's token is one that the server made itself, under a name of that node's own.
async fn mark_tokens_of_nodes(database: &mut AnyConnection) -> Result<(), StoreError> {
    let select = query_as("SELECT at, detail FROM changes WHERE kind = $1 AND actor = 'server'");
    let entries: Vec<(i64, String)> = select.bind(AuditKind::TokenCreated.name()).fetch_all(&mut *database).await?;
    for (at, detail) in entries {
        let detail: Value = serde_json::from_str(&detail).unwrap_or_default();
        let update = query("UPDATE tokens SET of_node = 1 WHERE name = $1 AND created_at = $2 AND name <> 'admin'");
        update.bind(detail["name"].as_str().unwrap_or_default()).bind(at).execute(&mut *database).await?;
    }
    Ok(())
}
