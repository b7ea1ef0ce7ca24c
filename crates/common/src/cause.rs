//! An error's cause, for errors that are cloned.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

/// Any error, shared. It prints as that error does, which is also its source. Two are equal if they read the same.
#[derive(Clone, Debug)]
pub struct Cause(Arc<dyn Error + Send + Sync>);

impl Cause {
    /// Text will do too, for a failure that has no error behind it.
    pub fn new(error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(error.into().into())
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error for Cause {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.0)
    }
}

impl PartialEq for Cause {
    fn eq(&self, other: &Self) -> bool {
        self.to_string() == other.to_string()
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    #[test]
    fn a_clone_still_leads_to_the_original_error() {
        let cause = Cause::new(io::Error::from(io::ErrorKind::StorageFull));
        let clone = cause.clone();
        let original = clone.source().and_then(|it| it.downcast_ref::<io::Error>());
        assert_eq!(original.map(io::Error::kind), Some(io::ErrorKind::StorageFull));
        assert_eq!(clone, cause);
    }
}
