//! Finds the stores that modules are granted, and keeps each open from one load to the next.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::{Arc, Weak};

use super::paths::Paths;
use super::resolve;
use crate::config::{Config, Located, StoreEntry};
use crate::report::{Problem, Report};
use crate::services::kv::{self, Location, Store};

#[derive(Default)]
pub struct Stores(HashMap<String, (Location, Weak<Store>)>);

impl Stores {
    /// A store that has no `[stores.NAME]` is an embedded one with the default limits.
    pub fn open(
        &mut self,
        config: &Config,
        state: &Path,
        paths: &mut Paths<'_>,
        report: &mut Report,
    ) -> HashMap<String, Arc<Store>> {
        kv::close_unused();
        let mut open = HashMap::new();
        let declared: HashMap<_, _> =
            config.stores.iter().map(|store| (&store.value.name, store)).collect();
        for name in config.entries.iter().flat_map(|entry| &entry.stores) {
            if !open.contains_key(name) {
                let implied = StoreEntry { name: name.clone(), ..StoreEntry::default() };
                let entry = declared
                    .get(name)
                    .copied()
                    .cloned()
                    .unwrap_or(Located { value: implied, line: 1 });
                let about =
                    |problem: Problem| problem.about(format_args!("store {name}")).at(entry.line);
                let mut warnings = Vec::new();
                let store = self.get(&entry.value, state, paths, &mut warnings).map_err(about);
                warnings.into_iter().for_each(|warning| report.push(about(warning)));
                open.extend(report.accept(store).map(|store| (name.clone(), store)));
            }
        }
        let granted: HashSet<_> = config.entries.iter().flat_map(|entry| &entry.stores).collect();
        // Most likely a misspelling, which would leave the granted store embedded.
        for unused in config.stores.iter().filter(|store| !granted.contains(&store.value.name)) {
            let warning =
                Problem::warning(format!("no module has {:?} in its `stores`", unused.value.name));
            report.push(warning.at(unused.line));
        }
        open
    }

    fn get(
        &mut self,
        StoreEntry { name, url, limits }: &StoreEntry,
        state: &Path,
        paths: &mut Paths<'_>,
        warnings: &mut Vec<Problem>,
    ) -> Result<Arc<Store>, Problem> {
        let location = match url {
            Some(url) => Location::Redis(resolve::setting(url, paths, warnings)?),
            None => Location::File(state.join(format!("stores/{name}.sqlite"))),
        };
        let known = self.0.get(name).filter(|(known, _)| *known == location);
        if let Some(store) =
            known.and_then(|(_, store)| store.upgrade()).filter(|s| s.limits == *limits)
        {
            return Ok(store);
        }
        let store = Arc::new(Store::new(name, &location, limits).map_err(Problem::error)?);
        self.0.insert(name.clone(), (location, Arc::downgrade(&store)));
        Ok(store)
    }
}
