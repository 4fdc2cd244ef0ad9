//! Enumerations that are spelled the same in YANG, in JSON and on the command line.

/// `Name as Model { … }` also converts to and from the model's enumeration, which must have the same variants.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident as $model:ty { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)+ }) => {
        named!($(#[$doc])* $name { $($(#[$variant_doc])* $variant = $text,)+ });

        impl From<$model> for $name {
            fn from(value: $model) -> Self {
                match value { $(<$model>::$variant => Self::$variant,)+ }
            }
        }

        impl From<$name> for $model {
            fn from(value: $name) -> Self {
                match value { $($name::$variant => Self::$variant,)+ }
            }
        }
    };
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub(crate) enum $name {
            $($(#[$variant_doc])* #[serde(rename = $text)] $variant,)+
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $text,)+ })
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text {
                    $($text => Ok(Self::$variant),)+
                    _ => Err(format!("it must be one of {}", [$($text),+].join(", "))),
                }
            }
        }
    };
}

pub(super) use named;
