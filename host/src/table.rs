//! One complete, checked version of what the host serves. It never changes once built.

use std::fmt;
use std::sync::Arc;

use crate::cgi::Script;
use crate::digest::Digest;
use crate::routes::{Pattern, Routes};
use crate::sandbox::{Compiled, Program};

pub struct Module {
    pub digest: Digest,
    pub compiled: Arc<Compiled>,
    /// Kept only while the admin API is on: the file may be gone when a deploy replaces it.
    pub bytes: Option<Vec<u8>>,
}

/// What a route leads to.
pub struct Function {
    pub route: Pattern,
    /// The module as modules.toml names it.
    pub source: String,
    pub module: Arc<Module>,
    pub script: Script,
    pub program: Arc<Program>,
}

#[derive(Default)]
pub struct Table {
    routes: Routes<Arc<Function>>,
    in_order: Vec<Arc<Function>>,
}

impl Table {
    /// Adds a function, unless its route is taken.
    pub fn insert(&mut self, function: Function) {
        if self.routes.get(&function.route).is_none() {
            let function = Arc::new(function);
            self.routes.insert(&function.route, function.clone());
            self.in_order.push(function);
        }
    }

    /// The function of exactly this route.
    pub fn get(&self, route: &Pattern) -> Option<&Arc<Function>> {
        self.routes.get(route)
    }

    pub fn functions(&self) -> impl Iterator<Item = &Function> {
        self.in_order.iter().map(Arc::as_ref)
    }

    pub fn find(&self, path: &str) -> Option<&Arc<Function>> {
        self.routes.find(path)
    }
}

/// The route table, for the operator. It shows no variables.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.in_order.iter().map(|function| function.route.as_str().len()).max();
        let width = width.unwrap_or(0).min(40);
        for Function { route, source, module, .. } in self.functions() {
            writeln!(f, "  {route:width$}  {}  {source}", module.digest.short())?;
        }
        Ok(())
    }
}
