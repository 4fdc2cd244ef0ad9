//! The parsed modules, and what a name means at a place in one.

use std::collections::BTreeMap;

use super::statement::Statement;
use super::{Policy, Result, Source};

pub struct Modules(BTreeMap<String, Module>);

pub struct Module {
    pub statement: Statement,
    pub features: Vec<String>,
    pub is_implemented: bool,
}

/// A definition at the top of a module.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QualifiedName {
    pub module: String,
    pub name: String,
}

impl Modules {
    pub fn parse(sources: &[Source], policy: &Policy<'_>) -> Result<Self> {
        let mut modules = BTreeMap::new();
        for Source { file, text } in sources {
            let statement = Statement::parse(text).map_err(|cause| format!("{file}: {cause}"))?;
            if statement.keyword != "module" {
                return Err(format!("{file}: only modules can be embedded, and no submodules"));
            }
            let name = statement.argument.clone();
            let is_implemented = !policy.imported_only.contains(&name.as_str());
            if modules.insert(name, Module { statement, features: Vec::new(), is_implemented }).is_some() {
                return Err(format!("{file}: another file holds the same module"));
            }
        }
        for &(name, features) in policy.features {
            let module = modules.get_mut(name).ok_or(format!("FEATURES: there is no module {name}"))?;
            if let Some(unknown) = features.iter().find(|it| module.statement.find("feature", it).is_none()) {
                return Err(format!("FEATURES: {name} has no feature {unknown}"));
            }
            module.features.extend(features.iter().map(|&feature| feature.to_owned()));
        }
        Ok(Self(modules))
    }

    /// `None` for a module that is built into libyang.
    pub fn get(&self, name: &str) -> Option<&Module> {
        self.0.get(name)
    }

    /// The top of each module.
    pub fn scopes(&self) -> impl Iterator<Item = Scope<'_>> {
        self.0.values().map(|module| Scope::top(self, module))
    }
}

/// A place in the text of a module.
#[derive(Clone)]
pub struct Scope<'a> {
    pub modules: &'a Modules,
    pub module: &'a Module,
    /// From the module statement inwards.
    enclosing: Vec<&'a Statement>,
}

/// A typedef or grouping.
pub struct Definition<'a> {
    pub statement: &'a Statement,
    /// Inside the statement.
    pub scope: Scope<'a>,
    /// `None` unless it is at the top of its module.
    pub name: Option<QualifiedName>,
}

impl<'a> Scope<'a> {
    fn top(modules: &'a Modules, module: &'a Module) -> Self {
        Self { modules, module, enclosing: vec![&module.statement] }
    }

    pub fn module_name(&self) -> &'a str {
        &self.module.statement.argument
    }

    pub fn inside(&self, statement: &'a Statement) -> Self {
        let mut inner = self.clone();
        inner.enclosing.push(statement);
        inner
    }

    /// Resolves the prefix of `prefix:name`, or of a bare name.
    pub fn qualify(&self, reference: &str) -> Result<QualifiedName> {
        let top = &self.module.statement;
        let (module, name) = match reference.trim().split_once(':') {
            None => (Some(top), reference.trim()),
            Some((prefix, name)) => {
                ([top].into_iter().chain(top.all("import")).find(|it| it.get("prefix") == Some(prefix)), name)
            }
        };
        let module = module.ok_or_else(|| self.fault(&format!("the prefix of {reference} is unknown")))?;
        Ok(QualifiedName { module: module.argument.clone(), name: name.to_owned() })
    }

    /// Finds a `typedef` or `grouping`.
    pub fn definition(&self, keyword: &'static str, reference: &str) -> Result<Definition<'a>> {
        let name = self.qualify(reference)?;
        let mut scope = match self.modules.get(&name.module) {
            Some(module) if name.module != self.module_name() => Self::top(self.modules, module),
            Some(_) => self.clone(),
            None => return Err(self.fault(&format!("the module of {reference} is not embedded"))),
        };
        while let Some(parent) = scope.enclosing.last() {
            if let Some(statement) = parent.find(keyword, &name.name) {
                let name = (scope.enclosing.len() == 1).then_some(name);
                return Ok(Definition { statement, scope: scope.inside(statement), name });
            }
            scope.enclosing.pop();
        }
        Err(self.fault(&format!("there is no {keyword} {reference}")))
    }

    /// Whether every `if-feature` of the statement holds.
    pub fn is_enabled(&self, statement: &Statement) -> Result<bool> {
        for condition in statement.all("if-feature") {
            let spaced = condition.argument.replace('(', " ( ").replace(')', " ) ");
            if !self.evaluate(&mut spaced.split_whitespace())? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// An `if-feature` expression, up to its end or a closing parenthesis (RFC 7950, Section 7.20.2).
    fn evaluate(&self, words: &mut std::str::SplitWhitespace<'_>) -> Result<bool> {
        let mut any_term = false;
        let mut term = true;
        let mut negated = false;
        while let Some(word) = words.next() {
            match word {
                ")" => break,
                "and" => {}
                "or" => (any_term, term) = (any_term || term, true),
                "not" => negated = !negated,
                _ => {
                    let factor = if word == "(" { self.evaluate(words)? } else { self.has_feature(word)? };
                    (term, negated) = (term && factor != negated, false);
                }
            }
        }
        Ok(any_term || term)
    }

    fn has_feature(&self, reference: &str) -> Result<bool> {
        let QualifiedName { module, name } = self.qualify(reference)?;
        Ok(self.modules.get(&module).is_some_and(|module| module.features.contains(&name)))
    }

    pub fn fault(&self, cause: &str) -> String {
        format!("module {}: {cause}", self.module_name())
    }
}
