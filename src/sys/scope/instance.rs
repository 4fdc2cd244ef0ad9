//! The name of a network instance (RFC 8529).

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::Deserialize;

/// A VRF device, or else a namespace made by `ip netns`. By default it is the agent's own instance.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Instance(Option<Arc<str>>);

impl Instance {
    /// Linux lets no interface have this name.
    const DEFAULT: &str = "default";
    const MAX_CHARS: usize = 64;

    /// For a name that the schema has checked.
    pub fn named(name: &str) -> Self {
        Self((name != Self::DEFAULT).then(|| name.into()))
    }

    /// Nothing for the default one.
    pub fn name(&self) -> Option<&str> {
        self.0.as_deref()
    }

    pub fn is_default(&self) -> bool {
        self.0.is_none()
    }

    /// What follows an address or an interface in a message: ` in red`, or nothing.
    pub fn suffix(&self) -> String {
        self.name().map(|name| format!(" in {name}")).unwrap_or_default()
    }
}

impl FromStr for Instance {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let is_allowed = |c: char| c != '/' && !c.is_whitespace() && !c.is_control();
        if (1..=Self::MAX_CHARS).contains(&name.chars().count()) && name.chars().all(is_allowed) {
            return Ok(Self::named(name));
        }
        Err(format!(
            "{name:?} is not the name of a VRF or a network namespace: it has 1 to {} characters, and no slash or space",
            Self::MAX_CHARS
        ))
    }
}

impl TryFrom<String> for Instance {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        name.parse()
    }
}

impl fmt::Display for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name().unwrap_or(Self::DEFAULT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_never_a_path() {
        assert_eq!("default".parse(), Ok(Instance::default()));
        assert_eq!("vrf-red.1".parse::<Instance>().unwrap().name(), Some("vrf-red.1"));
        for name in ["", "../../proc/1/ns/net", "a b", "a\n", &"n".repeat(65)] {
            assert!(name.parse::<Instance>().unwrap_err().contains("is not the name of a VRF"), "{name}");
        }
    }
}
