//! A device with no socket, for the fuzzer.

use std::sync::LazyLock;

use super::device::Device;
use super::soap::Message;
use crate::webservices::xml::Element;

static DEVICE: LazyLock<Device> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    Device::new(folder.path(), vec!["http://bank.example/north".into()], "").unwrap()
});

/// The reply or fault that discovery has for this message, if it has one.
pub(in crate::webservices) fn answer(document: &[u8]) -> Option<Element> {
    let message = match Message::parse(document) {
        Ok(message) => message,
        Err(fault) => return Some(fault.envelope(None)),
    };
    match message.check().and_then(|()| DEVICE.answer(&message, "http://192.0.2.1")) {
        Ok(answer) => answer.map(|(envelope, _)| envelope),
        Err(fault) => Some(fault.envelope(Some(&message))),
    }
}
