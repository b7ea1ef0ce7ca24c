//! Backups of a SQLite database.
//!
//! The copy lies on the database's disk, where a decision's commit waits for whatever the disk has in hand. So it is
//! written out, and freed again, a little at a time.

use std::io;
use std::path::Path;
use std::time::Duration;

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::IntoResponse;
use serde_json::json;
use tokio::fs::{File, OpenOptions};
use tokio::io::AsyncReadExt;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Answer;
use crate::admin::Ready;
use crate::admin::auth::Administrator;
use crate::admin::problem::Problem;
use crate::store::{AuditKind, Store, Subject};

/// A backup is sent in such pieces, and calls go first between them.
const CHUNK: usize = 1 << 20;
const TIME_FOR_A_CHUNK: Duration = Duration::from_millis(1);
/// Between two steps of writing the copy out, or of freeing it.
const PAUSE: Duration = Duration::from_millis(20);
const FREED_AT_ONCE: u64 = 8 << 20;

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(back_up))
}

/// Download a copy of a SQLite database, which stays encrypted under the server's key (admin)
#[utoipa::path(post, path = "/backups", tag = "server", responses((status = OK, content_type = "application/vnd.sqlite3")))]
async fn back_up(Administrator { admin, who, .. }: Administrator) -> Answer<impl IntoResponse> {
    if admin.store.is_shared() {
        return Err(Problem::new(StatusCode::CONFLICT, "the database is PostgreSQL; back it up with its own tools"));
    }
    admin.store.change(&who.client.name).await?.commit(AuditKind::BackedUp, Subject::default(), json!({})).await?;
    let store = admin.store.clone();
    let path = admin.settings.data_dir.join(format!("{}.backup", who.call));
    // A task of its own removes the copy's name even if the client goes away, so none outlives an erasure.
    let copying = tokio::spawn(async move { DatabaseCopy::make(&admin.store, &path).await });
    let mut copy = copying.await.map_err(io::Error::other)??;
    let headers = [
        (CONTENT_TYPE, "application/vnd.sqlite3".to_string()),
        (CONTENT_LENGTH, copy.file().metadata().await?.len().to_string()),
    ];
    let chunks = futures_util::stream::try_unfold((copy, store), async |(mut copy, store)| {
        store.wait_for_a_lull(TIME_FOR_A_CHUNK).await;
        let mut chunk = Vec::with_capacity(CHUNK);
        io::Result::Ok((copy.file().read_buf(&mut chunk).await? > 0).then_some((chunk, (copy, store))))
    });
    Ok((headers, Body::from_stream(chunks)))
}

/// A copy of the database in a file that has no name. Its space is freed in the background when it is dropped.
struct DatabaseCopy(Option<File>);

impl DatabaseCopy {
    async fn make(store: &Store, path: &Path) -> Answer<Self> {
        let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path).await?;
        let mut copy = Self(Some(file));
        let copied = tokio::select! {
            copied = store.copy_to(path) => copied,
            fault = keep_writing_out(copy.file()) => Err(fault.into()),
        };
        tokio::fs::remove_file(path).await?;
        copied?;
        // The journal has grown for as long as the copy was being read.
        store.write_back().await?;
        Ok(copy)
    }

    fn file(&mut self) -> &mut File {
        self.0.as_mut().expect("only dropping takes it")
    }
}

impl Drop for DatabaseCopy {
    fn drop(&mut self) {
        if let (Some(file), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(free_in_steps(file));
        }
    }
}

/// Returns only if the disk fails.
async fn keep_writing_out(file: &File) -> io::Error {
    loop {
        tokio::time::sleep(PAUSE).await;
        if let Err(fault) = file.sync_data().await {
            return fault;
        }
    }
}

async fn free_in_steps(file: File) -> io::Result<()> {
    let mut length = file.metadata().await?.len();
    while length > 0 {
        length = length.saturating_sub(FREED_AT_ONCE);
        file.set_len(length).await?;
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}
