//! The text of a module. An embedded one stays compressed, in a fifth of its size, until it is asked for.

use std::borrow::Cow;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub(crate) enum ModuleText {
    Plain(Arc<str>),
    /// By the build script.
    Deflated(&'static [u8]),
}

impl ModuleText {
    pub fn read(&self) -> Cow<'_, str> {
        match self {
            Self::Plain(text) => Cow::Borrowed(text),
            Self::Deflated(bytes) => {
                let text = miniz_oxide::inflate::decompress_to_vec(bytes).ok().map(String::from_utf8);
                text.and_then(Result::ok).expect("the build has deflated a text").into()
            }
        }
    }
}

impl Default for ModuleText {
    fn default() -> Self {
        Self::Plain(Arc::default())
    }
}

impl From<&str> for ModuleText {
    fn from(text: &str) -> Self {
        Self::Plain(text.into())
    }
}
