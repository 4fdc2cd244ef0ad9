//! The types of leaves, as far as Rust tells them apart.

use super::Result;
use super::modules::{QualifiedName, Scope};
use super::statement::Statement;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Type {
    #[default]
    Text,
    Boolean,
    Empty,
    /// The Rust type.
    Integer(&'static str),
    Enumeration(Enumeration),
    /// The enumerations of a union, and what its other members are together: `Integer` or `Text`.
    Union(Enumeration, Box<Type>),
    /// Stands for the type of its target until the tree is complete.
    Leafref(Leafref),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Enumeration {
    /// `None` if it is written in a leaf, and so named after that.
    pub typedef: Option<QualifiedName>,
    pub values: Vec<String>,
}

/// The `path` without its predicates.
#[derive(Clone, Debug, PartialEq)]
pub enum Leafref {
    /// The module of the first name, and the names.
    Absolute(String, Vec<String>),
    /// How often it goes up, and the names.
    Relative(usize, Vec<String>),
}

impl Type {
    /// Resolves a `type` statement, and gives the default of its typedefs with it.
    pub fn resolve(statement: &Statement, scope: &Scope<'_>) -> Result<(Self, Option<String>)> {
        let built_in = match statement.argument.as_str() {
            "boolean" => Self::Boolean,
            "empty" => Self::Empty,
            "int8" => Self::Integer("i8"),
            "int16" => Self::Integer("i16"),
            "int32" => Self::Integer("i32"),
            "int64" => Self::Integer("i64"),
            "uint8" => Self::Integer("u8"),
            "uint16" => Self::Integer("u16"),
            "uint32" => Self::Integer("u32"),
            "uint64" => Self::Integer("u64"),
            "binary" | "bits" | "decimal64" | "identityref" | "instance-identifier" | "string" => Self::Text,
            "enumeration" => Self::enumeration(statement, scope)?,
            "leafref" => Self::Leafref(Leafref::parse(statement.get("path").unwrap_or_default(), scope)?),
            "union" => {
                let members = statement.all("type").map(|member| Ok(Self::resolve(member, scope)?.0));
                Self::union(members.collect::<Result<_>>()?)
            }
            // A restriction of an enumeration takes the Rust type of the whole.
            derived => return Self::of_typedef(derived, scope),
        };
        Ok((built_in, None))
    }

    pub fn of_typedef(reference: &str, scope: &Scope<'_>) -> Result<(Self, Option<String>)> {
        let name = scope.qualify(reference)?;
        if scope.modules.get(&name.module).is_none() {
            return Ok(Self::of_libyang(&name));
        }
        let typedef = scope.definition("typedef", reference)?;
        let base = typedef.statement.all("type").next();
        let base = base.ok_or_else(|| scope.fault(&format!("{reference} has no type")))?;
        let (mut resolved, inherited) = Self::resolve(base, &typedef.scope)?;
        if let Self::Enumeration(enumeration) | Self::Union(enumeration, _) = &mut resolved {
            enumeration.typedef = enumeration.typedef.take().or(typedef.name);
        }
        Ok((resolved, typedef.statement.get("default").map(str::to_owned).or(inherited)))
    }

    pub fn named_values(&self) -> Option<&Enumeration> {
        match self {
            Self::Enumeration(enumeration) | Self::Union(enumeration, _) => Some(enumeration),
            _ => None,
        }
    }

    /// The typedefs of RFC 6991, whose modules are inside libyang and not in `schemas/`.
    fn of_libyang(QualifiedName { module, name }: &QualifiedName) -> (Self, Option<String>) {
        let resolved = match (module.as_str(), name.trim_start_matches("zero-based-")) {
            ("ietf-inet-types", "dscp") => Self::Integer("u8"),
            ("ietf-inet-types", "port-number") => Self::Integer("u16"),
            ("ietf-inet-types", "as-number" | "ipv6-flow-label") => Self::Integer("u32"),
            ("ietf-inet-types", "ip-version") => Self::Enumeration(Enumeration {
                typedef: None,
                values: ["unknown", "ipv4", "ipv6"].map(str::to_owned).into(),
            }),
            ("ietf-yang-types", "counter32" | "gauge32" | "timestamp" | "timeticks") => Self::Integer("u32"),
            ("ietf-yang-types", "counter64" | "gauge64") => Self::Integer("u64"),
            _ => Self::Text,
        };
        (resolved, name.starts_with("zero-based-").then(|| "0".to_owned()))
    }

    fn enumeration(statement: &Statement, scope: &Scope<'_>) -> Result<Self> {
        let mut values = Vec::new();
        for value in statement.all("enum") {
            if scope.is_enabled(value)? {
                values.push(value.argument.clone());
            }
        }
        Ok(if values.is_empty() {
            Self::Text
        } else {
            Self::Enumeration(Enumeration { typedef: None, values })
        })
    }

    fn union(members: Vec<Self>) -> Self {
        let mut named = None::<Enumeration>;
        let mut others = Vec::new();
        for member in members {
            let (enumeration, other) = match member {
                Self::Enumeration(enumeration) => (Some(enumeration), None),
                Self::Union(enumeration, other) => (Some(enumeration), Some(*other)),
                other => (None, Some(other)),
            };
            others.extend(other);
            named = named.into_iter().chain(enumeration).reduce(Enumeration::join);
        }
        others.dedup();
        let other = match others[..] {
            [] => None,
            [Self::Integer(integer)] => Some(Self::Integer(integer)),
            _ => Some(Self::Text),
        };
        match (named, other) {
            (Some(named), Some(other)) => Self::Union(named, Box::new(other)),
            (Some(named), None) => Self::Enumeration(named),
            (None, _) => Self::Text,
        }
    }
}

impl Enumeration {
    fn join(mut self, other: Self) -> Self {
        for value in other.values {
            if !self.values.contains(&value) {
                self.values.push(value);
            }
        }
        Self { typedef: None, values: self.values }
    }
}

impl Leafref {
    fn parse(path: &str, scope: &Scope<'_>) -> Result<Self> {
        // Predicates do not nest, so every second piece is one.
        let path: String = path.split(['[', ']']).step_by(2).flat_map(str::split_whitespace).collect();
        let steps = path.split('/').filter(|step| !["", ".."].contains(step));
        let steps = steps.map(|step| scope.qualify(step)).collect::<Result<Vec<_>>>()?;
        let module = steps.first().map(|first| first.module.clone()).unwrap_or_default();
        let names = steps.into_iter().map(|step| step.name).collect();
        Ok(match path.matches("../").count() {
            0 => Self::Absolute(module, names),
            levels => Self::Relative(levels, names),
        })
    }
}
