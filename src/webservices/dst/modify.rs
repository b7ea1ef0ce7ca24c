//! Modify: adding, replacing and deleting, all or nothing (section 5).

use voxverify_access::Part;

use super::document::{CONSENT_ID, Since};
use super::exchange::{Answer, Exchange, writing};
use super::select::Select;
use super::status::{Detail, Edition, attribute};
use crate::voiceprints::manage::{ConsentState, LONGEST_NOTE, Writable};
use crate::webservices::values::{boolean, time};
use crate::webservices::xml::Element;

const WRITABLE: [&str; 4] = ["Consent", "Suspended", "RetainUntil", "Group"];

fn invalid(why: impl ToString) -> Detail {
    Detail::because("InvalidData", why)
}

/// What the selected place holds in this record: how many elements.
fn count(writable: &Writable, select: &Select) -> usize {
    let has_consent = writable.consent.is_some() || writable.purpose.is_some() || writable.consent_expires.is_some();
    match select.name() {
        "Group" => writable.groups.iter().filter(|group| select.id.as_ref().is_none_or(|id| id == *group)).count(),
        "Consent" => has_consent.into(),
        "State" => writable.consent.is_some().into(),
        "Purpose" => writable.purpose.is_some().into(),
        "Expires" => writable.consent_expires.is_some().into(),
        "Suspended" => writable.suspended.is_some().into(),
        "RetainUntil" => writable.retain_until.is_some().into(),
        _ => 1,
    }
}

fn clear(writable: &mut Writable, select: &Select) {
    match select.name() {
        "Group" => writable.groups.retain(|group| select.id.as_ref().is_some_and(|id| id != group)),
        "Consent" => (writable.consent, writable.purpose, writable.consent_expires) = (None, None, None),
        "State" => writable.consent = None,
        "Purpose" => writable.purpose = None,
        "Expires" => writable.consent_expires = None,
        // A voiceprint that is not suspended is in use.
        "Suspended" => writable.suspended = writable.suspended.map(|_| false),
        "RetainUntil" => writable.retain_until = None,
        // A record that is replaced stays suspended unless it says otherwise.
        _ => *writable = Writable { suspended: writable.suspended, ..Writable::default() },
    }
}

impl Exchange<'_> {
    /// The modifications are made to a copy, and only their sum is stored.
    pub async fn modify(&mut self, request: &Element) -> Result<Answer, Detail> {
        let modifications = self.items(request, "Modification")?;
        let mut new = self.record.writable.clone();
        if modifications.is_empty() {
            return Err(Detail::because("UnspecifiedError", "a Modify needs a Modification"));
        }
        let mut deletes = false;
        for modification in modifications {
            let applied = match deletes {
                true => Err(Detail::because("InvalidResourceID", "the record has just been deleted")),
                false => self.apply(new.clone(), modification),
            };
            match applied.map_err(|it| it.about(modification, request))? {
                Some(writable) => new = writable,
                None => deletes = true,
            }
        }
        // An expiry that ended an earlier consent must not end this one.
        let is_given_anew = new.consent == Some(ConsentState::Given) && new.consent != self.record.writable.consent;
        new.consent_expires.take_if(|at| *at <= self.time && is_given_anew);
        if new.consent.is_none() && self.record.writable.consent.is_some_and(|it| it != ConsentState::Given) {
            return Err(invalid("deleting a refusal of consent would lift it; replace it instead"));
        }
        let voiceprints = &self.dst.services.voiceprints;
        let subject = self.resource.subject();
        self.has_erased =
            voiceprints.amend(writing(&mut self.change), self.who, subject, &self.record.writable, &new).await?
                || deletes;
        if deletes {
            voiceprints.delete_record(writing(&mut self.change), self.who, subject).await?;
        }
        Ok(Answer::ok(Vec::new()))
    }

    /// `None` if it deletes the record.
    fn apply(&self, mut writable: Writable, modification: &Element) -> Result<Option<Writable>, Detail> {
        let select = Select::of(modification, self.edition)?;
        let namespace = self.edition.namespace();
        let known = ["Select", "NewData", "Extension"];
        let new = modification.find(namespace, "NewData");
        // Either would otherwise read as no new data, which deletes.
        if new.is_some_and(|it| !it.text().is_empty()) || !modification.text().is_empty() {
            return Err(invalid(format!("NewData must hold the element {}, not text", select.name())));
        } else if modification.children.iter().any(|it| it.name().0 != namespace || !known.contains(&it.name().1)) {
            return Err(invalid("a Modification holds only Select and NewData, in the service's namespace"));
        }
        let new = new.map_or(&[][..], |it| &it.children);
        let part = select.part.as_deref();
        let replaces = attribute(modification, "overrideAllowed", boolean)? == Some(true);
        let is_granted = |part: &str| Part::covers(&self.grants.write, part);
        if !part.map_or(is_granted("VP"), |part| WRITABLE.contains(&part) && is_granted(part)) {
            return Err(Detail::because("ActionNotAuthorized", "this is read-only, or not this client's to change"));
        } else if part == Some("Consent") && select.id.as_ref().is_some_and(|id| id != CONSENT_ID) {
            return Err(Detail::because("InvalidSelect", format!("the one consent has the id {CONSENT_ID}")));
        }
        let since = attribute(modification, "notChangedSince", time)?.filter(|_| self.edition == Edition::Second);
        if since.is_some() && !Part::covers(&self.grants.read, part.unwrap_or("VP")) {
            return Err(Detail::because("ActionNotAuthorized", "notChangedSince needs the grant to read this"));
        } else if since
            .is_some_and(|at| select.nodes(&self.readable).iter().any(|node| node.has_changed(Since::Time(at))))
        {
            return Err(Detail::new("ModifiedSince"));
        }
        match (replaces, new.is_empty(), count(&writable, &select)) {
            (false, true, _) => return Err(Detail::new("MissingNewDataElement")),
            (true, true, _) if part.is_none() => return Ok(None),
            (true, false, 2..) => return Err(Detail::because("InvalidSelect", "it selects more than one element")),
            (true, ..) => clear(&mut writable, &select),
            (false, _, 1) if part.is_none() || part == Some("Suspended") => return Err(Detail::new("ExistsAlready")),
            (false, ..) => {}
        }
        for element in new {
            if self.name_of(element)? != select.name() {
                return Err(invalid(format!("NewData must hold {}", select.name())));
            }
            self.add(&mut writable, element, select.id.as_deref())?;
        }
        Ok(Some(writable))
    }

    fn name_of<'e>(&self, element: &'e Element) -> Result<&'e str, Detail> {
        match element.name() {
            (_, "Extension") => Err(Detail::new("ExtensionNotSupported")),
            (namespace, name) if namespace == self.edition.namespace() => Ok(name),
            (_, name) => Err(invalid(format!("{name} is not in the service's namespace"))),
        }
    }

    /// `selected` is the `id` in the path.
    fn add(&self, writable: &mut Writable, new: &Element, selected: Option<&str>) -> Result<(), Detail> {
        let name = self.name_of(new)?;
        let text = new.text();
        let id = new.get_in(self.edition.namespace(), "id").or(new.get("id")).or(selected);
        let group = id.unwrap_or(text).to_string();
        if !["VP", "Suspended"].contains(&name)
            && count(writable, &Select { part: Some(name.into()), id: Some(group.clone()), leaf: None }) > 0
        {
            return Err(Detail::new("ExistsAlready"));
        }
        let future = || {
            time(text)
                .filter(|&at| at > self.time)
                .ok_or_else(|| invalid(format!("{name} must be a time in the future")))
        };
        let children: &[&str] = match name {
            "VP" => &WRITABLE,
            "Consent" if id.is_some_and(|id| id != CONSENT_ID) => {
                return Err(invalid(format!("the one consent has the id {CONSENT_ID}")));
            }
            "Consent" if new.children.is_empty() => return Err(invalid("a consent needs a State")),
            "Consent" => &["State", "Purpose", "Expires"],
            "Suspended" | "RetainUntil" | "Group" if self.record.enrolment.is_none() => {
                return Err(invalid("the caller is not enrolled"));
            }
            _ => &[],
        };
        for child in &new.children {
            match self.name_of(child)? {
                known if children.contains(&known) => self.add(writable, child, None)?,
                other => return Err(invalid(format!("{other} cannot be written in {name}"))),
            }
        }
        match name {
            "State" => {
                writable.consent = Some(
                    ConsentState::from_name(text).ok_or_else(|| invalid("State is given, withdrawn or opted-out"))?,
                )
            }
            "Purpose" if text.is_empty() => return Err(invalid("Purpose is empty")),
            "Purpose" if text.chars().count() > LONGEST_NOTE => {
                return Err(Detail::because("DataTooLong", format!("Purpose has at most {LONGEST_NOTE} characters")));
            }
            "Purpose" => writable.purpose = Some(text.into()),
            "Expires" => writable.consent_expires = Some(future()?),
            "RetainUntil" => writable.retain_until = Some(future()?),
            "Suspended" => {
                writable.suspended = Some(boolean(text).ok_or_else(|| invalid("Suspended is true or false"))?)
            }
            "Group" if selected.is_some_and(|it| it != group) || ![group.as_str(), ""].contains(&text) => {
                return Err(invalid("a Group's id and text must both be its name"));
            }
            "Group" if !self.record.groups.contains(&(group.clone(), false)) => {
                return Err(invalid("there is no such group"));
            }
            "Group" => _ = writable.groups.insert(group),
            _ => {}
        }
        Ok(())
    }
}
