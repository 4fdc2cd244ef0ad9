//! Makes the schema tree from statements: `uses`, `refine`, `augment` and `deviation` are carried out.

use super::Result;
use super::modules::{Modules, QualifiedName, Scope};
use super::statement::Statement;
use super::tree::{Kind, Node};
use super::types::Type;

/// The tree of every implemented module, still with its choices and with what features turn off.
pub fn schema_tree(modules: &Modules) -> Result<Node> {
    let mut root = Node::new(Kind::Root, "", "");
    let scopes: Vec<_> = modules.scopes().filter(|scope| scope.module.is_implemented).collect();
    for scope in &scopes {
        root.children.extend(children(&scope.module.statement, scope, scope.module_name())?);
    }

    // The target of an augment may come from another, whose path is then shorter.
    let mut augments = targeted(&scopes, "augment")?;
    augments.sort_by_key(|(path, ..)| path.len());
    for (path, statement, scope) in augments {
        augment(target(&mut root, &path, statement, scope)?, statement, scope, scope.module_name())?;
    }
    for (path, statement, scope) in targeted(&scopes, "deviation")? {
        let node = target(&mut root, &path, statement, scope)?;
        for deviate in statement.all("deviate") {
            match deviate.argument.as_str() {
                "not-supported" => node.is_enabled = false,
                "delete" if deviate.get("default").is_some() => node.default = None,
                "delete" => {}
                _ => set_properties(node, deviate, scope)?,
            }
        }
    }
    Ok(root)
}

/// The nodes of a grouping, as if `namespace` used it.
pub fn grouping(reference: &str, scope: &Scope<'_>, namespace: &str) -> Result<Vec<Node>> {
    let grouping = scope.definition("grouping", reference)?;
    let mut nodes = children(grouping.statement, &grouping.scope, namespace)?;
    if let Some(name) = grouping.name {
        nodes.iter_mut().for_each(|node| node.groupings.insert(0, name.clone()));
    }
    Ok(nodes)
}

type Targeted<'a> = (Vec<QualifiedName>, &'a Statement, &'a Scope<'a>);

/// The top-level statements with that keyword and their paths, unless those lead to a module without accessors.
fn targeted<'a>(scopes: &'a [Scope<'a>], keyword: &'static str) -> Result<Vec<Targeted<'a>>> {
    let mut found = Vec::new();
    for scope in scopes {
        for statement in scope.module.statement.all(keyword) {
            let steps = statement.argument.split('/').skip(1).map(|step| scope.qualify(step));
            let path = steps.collect::<Result<Vec<_>>>()?;
            if path.iter().all(|step| scope.modules.get(&step.module).is_some_and(|it| it.is_implemented)) {
                found.push((path, statement, scope));
            }
        }
    }
    Ok(found)
}

fn target<'a>(
    from: &'a mut Node,
    path: &[QualifiedName],
    statement: &Statement,
    scope: &Scope<'_>,
) -> Result<&'a mut Node> {
    let found = path.iter().try_fold(from, |node, step| {
        node.children.iter_mut().find(|child| child.name == step.name && child.module == step.module)
    });
    found.ok_or_else(|| scope.fault(&format!("{} {} has no target", statement.keyword, statement.argument)))
}

/// The nodes that the substatements of `parent` define. `scope` is inside `parent`.
fn children<'a>(parent: &'a Statement, scope: &Scope<'a>, namespace: &str) -> Result<Vec<Node>> {
    let mut nodes = Vec::new();
    for statement in &parent.children {
        if statement.keyword == "uses" {
            nodes.extend(uses(statement, scope, namespace)?);
        } else if let Some(kind) = Kind::of(&statement.keyword) {
            nodes.push(node(kind, statement, scope, namespace)?);
        }
    }
    Ok(nodes)
}

fn node<'a>(kind: Kind, statement: &'a Statement, scope: &Scope<'a>, namespace: &str) -> Result<Node> {
    let is_unnamed = matches!(kind, Kind::Input | Kind::Output);
    let mut node =
        Node::new(kind, namespace, if is_unnamed { &statement.keyword } else { &statement.argument });
    set_properties(&mut node, statement, scope)?;
    node.add_children(children(statement, &scope.inside(statement), namespace)?);
    for key in statement.get("key").unwrap_or_default().split_whitespace() {
        node.keys.push(scope.qualify(key)?.name);
    }
    if kind == Kind::Operation {
        // Both can be augmented even where they are not written.
        for (kind, name) in [(Kind::Input, "input"), (Kind::Output, "output")] {
            if statement.get(name).is_none() {
                node.children.push(Node::new(kind, namespace, name));
            }
        }
    }
    Ok(node)
}

fn uses<'a>(statement: &'a Statement, scope: &Scope<'a>, namespace: &str) -> Result<Vec<Node>> {
    let mut parent = Node::new(Kind::Container, namespace, "");
    parent.children = grouping(&statement.argument, scope, namespace)?;
    for change in statement.all("augment").chain(statement.all("refine")) {
        let step = |step| Ok(QualifiedName { module: namespace.to_owned(), ..scope.qualify(step)? });
        let path = change.argument.split('/').map(step).collect::<Result<Vec<_>>>()?;
        let node = target(&mut parent, &path, change, scope)?;
        match change.keyword.as_str() {
            "augment" => augment(node, change, scope, namespace)?,
            _ => set_properties(node, change, scope)?,
        }
    }
    for node in &mut parent.children {
        set_conditions(node, statement, scope)?;
    }
    Ok(parent.children)
}

fn augment<'a>(
    target: &mut Node,
    statement: &'a Statement,
    scope: &Scope<'a>,
    namespace: &str,
) -> Result<()> {
    let mut nodes = children(statement, scope, namespace)?;
    for node in &mut nodes {
        set_conditions(node, statement, scope)?;
    }
    target.add_children(nodes);
    Ok(())
}

/// Takes over what the node's own statement, a `refine` or a `deviate` says.
fn set_properties(node: &mut Node, statement: &Statement, scope: &Scope<'_>) -> Result<()> {
    for property in &statement.children {
        let argument = property.argument.as_str();
        match property.keyword.as_str() {
            "config" => node.is_config = argument == "true",
            "default" => node.default = Some(argument.to_owned()),
            "mandatory" => node.is_mandatory = argument == "true",
            "presence" => node.kind = Kind::Presence,
            "type" => (node.value_type, node.type_default) = Type::resolve(property, scope)?,
            _ => {}
        }
    }
    set_conditions(node, statement, scope)
}

fn set_conditions(node: &mut Node, statement: &Statement, scope: &Scope<'_>) -> Result<()> {
    node.is_enabled &= scope.is_enabled(statement)?;
    node.has_when |= statement.get("when").is_some();
    Ok(())
}
