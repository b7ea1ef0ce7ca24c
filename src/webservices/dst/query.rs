//! Query: selecting, changes, sorting, pages and static sets (section 4).

use serde::{Deserialize, Serialize};

use super::binding::new_id;
use super::document::{Node, Since, View};
use super::exchange::{Answer, Exchange};
use super::select::Select;
use super::status::{Detail, Edition, attribute};
use crate::webservices::values::{boolean, time};
use crate::webservices::xml::{self, Element, element};

const SET_LIFETIME_MS: i64 = 600_000;

/// ChangedElements or CurrentElements.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Format {
    #[default]
    Changed,
    Current,
}

impl Format {
    /// The first that we know of those in the element.
    pub fn asked_in(parent: &Element) -> Result<Option<Self>, Detail> {
        let mut asked = parent.all(Edition::Second.namespace(), "ChangeFormat").peekable();
        let known = |it: &Element| [Self::Changed, Self::Current].into_iter().find(|format| format.name() == it.text());
        asked
            .peek()
            .is_some()
            .then(|| asked.find_map(known).ok_or_else(|| Detail::new("FormatNotSupported")))
            .transpose()
    }

    pub fn name(self) -> &'static str {
        if self == Self::Changed { "ChangedElements" } else { "CurrentElements" }
    }

    pub fn view(self, since: Since) -> View {
        if self == Self::Changed { View::Changed(since) } else { View::Current(since) }
    }
}

/// What an item selects, before it is cut into pages.
struct Found {
    data: Element,
    elements: Option<Vec<Element>>,
}

/// Parts are in the order of their names or times. A minus turns an order round.
fn sort(parts: &mut [&Node], select: &Select, order: &str) -> Result<(), Detail> {
    match (select.part.as_deref(), order.strip_prefix('-').unwrap_or(order)) {
        (Some("Activity"), "Time") | (Some("Group"), "id") => {}
        (Some("Activity"), "Kind") => parts.sort_by_key(|part| part.value_of("Kind")),
        (_, "Time" | "Kind" | "id") => return Err(Detail::new("RequestedSortingNotSupported")),
        _ => return Err(Detail::because("InvalidSort", "expected Time, Kind or id, perhaps after a minus")),
    }
    if order.starts_with('-') {
        parts.reverse();
    }
    Ok(())
}

fn number(text: &str) -> Option<usize> {
    let digits = text.trim_start_matches('+');
    (!digits.is_empty() && digits.bytes().all(|it| it.is_ascii_digit())).then(|| digits.parse().unwrap_or(usize::MAX))
}

impl Exchange<'_> {
    /// It stops at the first item that fails, and returns those before it.
    pub async fn query(&mut self, request: &Element) -> Result<Answer, Detail> {
        let mut answer = Answer::ok(Vec::new());
        for item in self.items(request, "QueryItem")? {
            let mut remarks = Vec::new();
            let outcome = self.query_item(item, &mut remarks).await;
            let details = remarks.into_iter().chain(outcome.clone().err());
            answer.details.extend(details.map(|detail| detail.about(item, request).about(request, request)));
            let Ok(data) = outcome else { return Ok(Answer { top: "Failed", ..answer }) };
            answer.content.extend(data.map(|data| data.optional("itemIDRef", item.get("itemID"))));
        }
        Ok(answer)
    }

    async fn query_item(&mut self, item: &Element, remarks: &mut Vec<Detail>) -> Result<Option<Element>, Detail> {
        if self.edition == Edition::Draft {
            let Found { data, elements } = self.find(item, remarks)?;
            return Ok(elements.map(|elements| data.with_all(elements)));
        }
        let count = attribute(item, "count", number)?;
        let offset = attribute(item, "offset", number)?;
        let Found { data, elements } = match (item.get("setID"), item.get("setReq")) {
            (_, Some(other)) if !["Static", "DeleteSet"].contains(&other) => return Err(Detail::new("InvalidSetReq")),
            (Some(id), request) => self.recall(item, id, request == Some("DeleteSet")).await?,
            (None, Some("Static")) => self.keep(self.find(item, remarks)?).await?,
            (None, Some(_)) => return Err(Detail::new("InvalidSetID")),
            (None, None) => self.find(item, remarks)?,
        };
        if count.is_none() && offset.is_none() {
            return Ok(elements.or(data.get("setID").map(|_| Vec::new())).map(|elements| data.with_all(elements)));
        }
        let elements = elements.unwrap_or_default();
        let start = offset.unwrap_or(0).min(elements.len());
        let end = start.saturating_add(count.unwrap_or(usize::MAX)).min(elements.len());
        let data = data.attribute("remaining", elements.len() - end).attribute("nextOffset", end);
        Ok(Some(data.with_all(elements[start..end].iter().cloned())))
    }

    fn find(&self, item: &Element, remarks: &mut Vec<Detail>) -> Result<Found, Detail> {
        let select = Select::of(item, self.edition)?;
        let mut data = element("Data");
        // The draft's examples put these on Select.
        let holder =
            |name| item.find(Edition::Draft.namespace(), "Select").filter(|it| it.get(name).is_some()).unwrap_or(item);
        let since = attribute(holder("changedSince"), "changedSince", time)?;
        let common = attribute(holder("includeCommonAttributes"), "includeCommonAttributes", boolean)?;
        let format = since.map(|_| Format::asked_in(item)).transpose()?.flatten();
        let view = match since {
            None => View::All,
            Some(at) if self.horizon > 0 && at < self.horizon => {
                remarks.push(Detail::new("AllReturned"));
                View::All
            }
            Some(at) if self.edition == Edition::Draft => View::Whole(Since::Time(at)),
            Some(at) => format.unwrap_or_default().view(Since::Time(at)),
        };
        data = data
            .optional("vp:changeFormat", format.map(|it| if matches!(view, View::All) { "All" } else { it.name() }));
        let mut parts = select.parts(&self.readable);
        if let Some(Err(remark)) =
            item.text_of(Edition::Second.namespace(), "Sort").map(|order| sort(&mut parts, &select, order))
        {
            remarks.push(remark);
            data = data.attribute("notSorted", "Now");
        }
        Ok(Found { data, elements: self.writer(view, common == Some(true)).write_all(&select.within(parts)) })
    }

    /// Each element is stored by itself, so that a set may be larger than a document; the empty Data comes last.
    async fn keep(&mut self, Found { data, elements }: Found) -> Result<Found, Detail> {
        let id = new_id();
        let namespaces = [("vp", self.edition.namespace())];
        let pieces = elements
            .iter()
            .flatten()
            .chain([&data])
            .map(|it| element("Set").declaring(&namespaces).with(it.clone()).to_string());
        let content = serde_json::json!(pieces.collect::<Vec<_>>()).to_string();
        self.store().add_set(&self.resource, &id, &content, self.time + SET_LIFETIME_MS).await?;
        Ok(Found { data: data.attribute("setID", id), elements })
    }

    /// Deleting a set returns none of it, unless a page is asked for too.
    async fn recall(&mut self, item: &Element, id: &str, delete: bool) -> Result<Found, Detail> {
        let has = |name| item.find(self.edition.namespace(), name).is_some();
        if has("Select")
            || has("Sort")
            || ["changedSince", "includeCommonAttributes"].iter().any(|name| item.get(name).is_some())
        {
            return Err(Detail::new("SetOrNewQuery"));
        }
        let content = self.store().set(&self.resource.id, id).await?.ok_or_else(|| Detail::new("InvalidSetID"))?;
        if delete {
            self.store().delete_set(id).await?;
        }
        let pieces: Vec<String> = serde_json::from_str(&content).unwrap_or_default();
        let mut elements: Vec<_> = pieces
            .iter()
            .filter_map(|piece| Some(xml::parse(piece.as_bytes()).ok()?.children.pop()?.as_built()))
            .collect();
        let data = elements.pop().unwrap_or_else(|| element("Data"));
        let wants_data = !delete || item.get("count").is_some();
        Ok(Found { data: data.attribute("setID", id), elements: wants_data.then_some(elements) })
    }
}
