//! Tells each audit entry as a sentence. An entry of an earlier version may lack any of its facts.

use serde_json::Value;

use crate::store::{AuditKind, ReviewKind, StoredReview, Subject};

/// An entry's subject and detail.
#[derive(Clone, Copy)]
struct Facts<'a> {
    subject: Subject<'a>,
    detail: &'a Value,
}

/// A value as a person would write it.
fn words(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(words).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

fn date(millis: &Value) -> Option<String> {
    let time = jiff::Timestamp::from_millisecond(millis.as_i64().filter(|&it| it > 0)?).ok()?;
    Some(time.strftime("%Y-%m-%d").to_string())
}

pub fn sentence(kind: AuditKind, subject: Subject<'_>, detail: &Value) -> String {
    use AuditKind::*;
    let facts = Facts { subject, detail };
    let Subject { repository, id } = subject;
    let said = |name: &str| words(&detail[name]);
    let [name, group, line, client] = ["name", "group", "line", "client"].map(said);
    let group_or_list = if detail["watchlist"] == true { "watchlist" } else { "group" };
    let reason = facts.given("reason", ": ");
    let start = match kind {
        Decision => facts.decision(),
        VerificationRefused => format!("A claim to be {id} was turned away{reason}"),
        Enrolled => format!("{id} was enrolled{}", facts.speech()),
        TrainingMatched => format!("New speech for {id} matched its voiceprint{}", facts.scored("score")),
        EnrolmentRefused => format!("An enrolment of {id} was refused{reason}"),
        DuplicateVoice => facts.duplicate(),
        WatchlistHit => facts.hit(&said("claimed")),
        StreamClaimed if detail["mode"] == "enrol" => format!("The caller on a live call was to be enrolled as {id}"),
        StreamClaimed => format!("The caller on a live call was said to be {id}"),
        VerdictWithdrawn => format!("The verdict on {id} in a live call was withdrawn{}", reason.replace('-', " ")),
        ReviewConfirmed => facts.review("confirmed"),
        ReviewDismissed => facts.review("dismissed"),
        ReviewReopened => facts.review("reopened"),
        Adapted => format!("The voiceprint of {id} was updated from an accepted call"),
        Locked => facts.lock(),
        Unlocked => format!("{id} was unlocked"),
        Suspended => format!("{id} was suspended"),
        Resumed => format!("The suspension of {id} was lifted"),
        Deleted => format!("The voiceprint of {id} was erased{reason}"),
        DeletionRefused => format!("A request to erase {id} was refused"),
        Expired => format!("The voiceprint of {id} expired and was erased"),
        Consent => facts.consent(),
        ConsentRemoved => format!("The record of consent of {id} was removed"),
        RetentionSet => match date(&detail["until"]) {
            Some(day) => format!("{id} is to be kept until {day}"),
            None => format!("{id} no longer has a date of erasure"),
        },
        Imported => format!("{id} was imported from another server"),
        Exported => format!("An export took {} of {repository}'s records", said("records")),
        GroupSet => format!("{group} was made a {group_or_list}"),
        GroupDeleted => format!("The {group_or_list} {group} was deleted"),
        GroupJoined => format!("{id} was added to {group}"),
        GroupLeft => format!("{id} was taken out of {group}"),
        RepositoryCreated => format!("The repository {repository} was created{}", facts.settings()),
        RepositoryChanged => match detail["calibrated"].as_bool() {
            Some(true) => format!("The repository {repository} was given a calibration"),
            Some(false) => format!("The calibration of the repository {repository} was removed"),
            None => format!("The policy of the repository {repository} was set{}", facts.settings()),
        },
        RepositoryDeleted => format!("The repository {repository} was deleted"),
        ScaleChanged => format!("The repository {repository} learned its scale anew"),
        ResourceIssued => format!("The client {client} was given a ResourceID for {id}"),
        ResourceRevoked => format!("The client {client} lost its ResourceID for {id}"),
        RecordDeleted => format!("The record of {id} was deleted through the data service"),
        TokenCreated => format!("The token {name} was made, with the role {}", said("role")),
        TokenRevoked => format!("The token {name} was revoked"),
        SessionEnded => format!("The call {} was ended by an operator", said("call")),
        WebhookCreated => format!("The webhook {name} was made, for {}", said("origin")),
        WebhookDeleted => format!("The webhook {name} was deleted"),
        WebhookFailed => format!("Event {} never reached the webhook {name}: {}", said("event"), said("error")),
        AuditArchived => format!("The entries up to number {} were moved to {}", said("sequence"), said("file")),
        BackedUp => "The database was backed up".into(),
        Restored => "The database was restored from a backup".into(),
        Migrated => "The store was copied from SQLite to PostgreSQL".into(),
        KeyRotated => "The store was encrypted under a new key".into(),
        ModelSwitched => format!("The voiceprints were rebuilt for the model {}", said("model")),
        LineCaptured => format!("Audio was captured on the line {line}"),
        LineDownloaded => format!("A capture from the line {line} was downloaded"),
        LinePreviewed => format!("The line {line} was listened to"),
        LineStolen => format!("The lock on the line {line} was taken from another client"),
        MonitorSubscribed => format!("The server's events were subscribed to{}", facts.given("sink", ", for ")),
        DstQueried => format!("The record of {id} was read through the data service"),
        DstModified => format!("The record of {id} was changed through the data service"),
        DstSubscribed => format!("Changes to the record of {id} were subscribed to"),
        DstListed => format!("The subscriptions to the record of {id} were listed"),
        DstNotified => format!("A subscriber was told of a change to the record of {id}"),
        DstRegranted => format!("What a client may read of the record of {id} has changed"),
        DstRefused => format!("The data service refused a {} request{}", said("request"), facts.given("status", ": ")),
    };
    format!("{start}.{}", facts.note())
}

/// The same for an item of the review queue, which is about one side of its entry.
pub(super) fn summary(review: &StoredReview) -> String {
    let StoredReview { repository, voiceprint: id, detail, .. } = review;
    let facts = Facts { subject: Subject { repository, id }, detail };
    let start = match review.kind {
        ReviewKind::WatchlistHit => facts.hit(&review.claimed),
        ReviewKind::Replay if detail["replay_of"]["enrolment"] == true => {
            format!("The enrolment audio of {id} was played back{}", facts.scored("score"))
        }
        ReviewKind::Replay => format!("An earlier call for {id} was played back{}", facts.scored("score")),
        ReviewKind::FailedChallenge => format!("A caller said the wrong digits for {id}{}", facts.scored("score")),
        ReviewKind::DuplicateVoice => facts.duplicate(),
        ReviewKind::LockOut => facts.lock(),
    };
    start + "."
}

impl Facts<'_> {
    /// Empty if the entry lacks it.
    fn given(self, name: &str, lead: &str) -> String {
        Some(words(&self.detail[name])).filter(|it| !it.is_empty()).map(|it| format!("{lead}{it}")).unwrap_or_default()
    }

    fn note(self) -> String {
        let note = self.given("note", " Note: “");
        if note.is_empty() { note } else { note + "”" }
    }

    fn scored(self, name: &str) -> String {
        let Some(score) = self.detail[name].as_f64() else { return String::new() };
        let Some(threshold) = self.detail["threshold"].as_f64() else { return format!(", with a score of {score:.2}") };
        // A near miss must not read as a tie.
        let places = if format!("{score:.2}") == format!("{threshold:.2}") { 5 } else { 2 };
        format!(", with a score of {score:.places$} against {threshold:.places$}")
    }

    fn speech(self) -> String {
        let told = |millis: f64| format!(", and has {:.1} s of speech", millis / 1000.0);
        self.detail["speech_ms"].as_f64().map(told).unwrap_or_default()
    }

    fn decision(self) -> String {
        let id = self.subject.id;
        let cause = |flag: &Value| match flag.as_str().unwrap_or_default() {
            "locked" => "the voiceprint is locked".into(),
            "replay" => "the audio is a replay".into(),
            "wrong-digits" => "the digits were wrong".into(),
            other => other.replace("watchlist:", "the voice is on the watchlist "),
        };
        let causes: Vec<String> = self.detail["flags"].as_array().into_iter().flatten().map(cause).collect();
        let because = if causes.is_empty() { String::new() } else { format!(", because {}", causes.join(" and ")) };
        let start = match self.detail["decision"].as_str() {
            Some("accepted") if self.detail["challenge"] == "passed" => {
                format!("A caller said the right digits and was accepted as {id}")
            }
            Some("accepted") => format!("A caller was accepted as {id}"),
            Some("rejected") => format!("A caller was rejected as {id}"),
            _ => format!("A caller was left undecided as {id}"),
        };
        format!("{start}{}{because}", self.scored("score"))
    }

    fn hit(self, claimed: &str) -> String {
        let caller = match claimed {
            "" => "A caller".into(),
            // On a live call the claim can follow the hit, and the entry does not tell what it was for.
            _ if self.detail["claimed"].is_null() => format!("A caller who was later named as {claimed}"),
            _ if self.detail["mode"] == "enrol" => format!("A caller who was to be enrolled as {claimed}"),
            _ => format!("A caller who claimed to be {claimed}"),
        };
        let member = if self.subject.id.is_empty() { "a voice" } else { self.subject.id };
        format!(
            "{caller} matched {member} on the watchlist {}{}",
            words(&self.detail["watchlist"]),
            self.scored("score")
        )
    }

    fn duplicate(self) -> String {
        let other = |it: &Value| format!("{} (score {:.2})", words(&it["id"]), it["score"].as_f64().unwrap_or(-1.0));
        let others: Vec<String> = self.detail["others"].as_array().into_iter().flatten().map(other).collect();
        let done = if self.detail["refused"] == true { "was not enrolled, since it has" } else { "was enrolled with" };
        format!("{} {done} the same voice as {}", self.subject.id, others.join(", "))
    }

    fn lock(self) -> String {
        let length = match self.detail["seconds"].as_u64().unwrap_or(0) {
            seconds @ ..120 => format!("{seconds} s"),
            seconds => format!("{} minutes", seconds / 60),
        };
        let misses = match self.detail["misses"].as_u64() {
            Some(1) => "a miss".into(),
            Some(count) => format!("{count} misses"),
            None => "repeated misses".into(),
        };
        let last = self.scored("last_score").replace(", with", ", the last with");
        format!("{} was locked for {length} after {misses}{last}", self.subject.id)
    }

    fn consent(self) -> String {
        let id = self.subject.id;
        match self.detail["state"].as_str() {
            Some("given") => {
                let until = date(&self.detail["expires_at"]).map(|day| format!(" until {day}")).unwrap_or_default();
                format!("{id} gave consent{until}")
            }
            Some("withdrawn") => format!("The consent of {id} was withdrawn"),
            _ if self.detail["erased"] == true => format!("{id} opted out, and the voiceprint was erased"),
            _ => format!("{id} opted out{}", self.given("kept_by", ", but the voiceprint stays on the watchlist ")),
        }
    }

    fn review(self, done: &str) -> String {
        let item = words(&self.detail["of"]).replace('-', " ").replace("lock out", "lock-out");
        let suspended = (self.detail["suspended"] == true).then(|| "suspended".into());
        let listed = self.detail["watchlist"].as_str().map(|name| format!("put on the watchlist {name}"));
        let measures: Vec<String> = suspended.into_iter().chain(listed).collect();
        let start = format!("Item {}, a {item}, was {done}", self.detail["review"]);
        match self.detail["voiceprints"].as_array().map_or(0, Vec::len) {
            0 => start,
            count => {
                let was = if count == 1 { "was" } else { "were" };
                format!("{start}, and {} {was} {}", words(&self.detail["voiceprints"]), measures.join(" and "))
            }
        }
    }

    fn settings(self) -> String {
        let is_setting = |(name, _): &(&String, &Value)| !["call", "tag", "stream"].contains(&name.as_str());
        let told = |(name, value): (&String, &Value)| match (name.replace('_', " "), value) {
            (name, Value::Bool(is_on)) => format!("{name} {}", if *is_on { "on" } else { "off" }),
            (name, Value::Array(items)) if items.is_empty() => format!("no {name}"),
            (name, _) => format!("{name} {}", words(value)),
        };
        let all: Vec<String> = self.detail.as_object().into_iter().flatten().filter(is_setting).map(told).collect();
        if all.is_empty() { String::new() } else { format!(", with {}", all.join(", ")) }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use serde_json::json;

    use super::*;

    const SUBJECT: Subject<'_> = Subject { repository: "bank", id: "0042" };

    #[test]
    fn every_kind_has_a_sentence_of_its_own_even_with_no_facts() {
        let all: HashSet<String> = AuditKind::ALL.iter().map(|&kind| sentence(kind, SUBJECT, &json!({}))).collect();
        assert_eq!(all.len(), AuditKind::ALL.len());
    }

    #[test]
    fn entries_of_one_kind_are_told_apart_by_their_facts() {
        use AuditKind::*;
        for (kind, detail, expected) in [
            (Consent, json!({ "state": "given", "note": "signed" }), "0042 gave consent. Note: “signed”"),
            (Consent, json!({ "state": "withdrawn", "note": "" }), "The consent of 0042 was withdrawn."),
            (
                Consent,
                json!({ "state": "opted-out", "erased": true }),
                "0042 opted out, and the voiceprint was erased.",
            ),
            (
                Decision,
                json!({ "decision": "rejected", "score": 0.49812, "threshold": 0.5, "flags": [] }),
                "A caller was rejected as 0042, with a score of 0.49812 against 0.50000.",
            ),
            (
                Decision,
                json!({ "decision": "rejected", "score": 0.9, "threshold": 0.5, "flags": ["watchlist:fraud"] }),
                "A caller was rejected as 0042, with a score of 0.90 against 0.50, because the voice is on the watchlist fraud.",
            ),
            (
                RepositoryChanged,
                json!({ "call": "1", "keep_audio": false, "uris": ["urn:a_b"] }),
                "The policy of the repository bank was set, with keep audio off, uris urn:a_b.",
            ),
            (
                ReviewConfirmed,
                json!({ "review": 7, "of": "lock-out", "voiceprints": ["0042"], "suspended": true }),
                "Item 7, a lock-out, was confirmed, and 0042 was suspended.",
            ),
        ] {
            assert_eq!(sentence(kind, SUBJECT, &detail), expected);
        }
    }

    #[test]
    fn a_hit_says_no_more_of_its_claim_than_the_entry_knows() {
        for (mut detail, claimed, caller) in [
            (json!({}), "", "A caller"),
            (json!({}), "7", "A caller who was later named as 7"),
            (json!({ "claimed": "7" }), "7", "A caller who claimed to be 7"),
            (json!({ "claimed": "7", "mode": "enrol" }), "7", "A caller who was to be enrolled as 7"),
        ] {
            detail["watchlist"] = "fraud".into();
            let told = Facts { subject: SUBJECT, detail: &detail }.hit(claimed);
            assert_eq!(told, format!("{caller} matched 0042 on the watchlist fraud"));
        }
    }
}
