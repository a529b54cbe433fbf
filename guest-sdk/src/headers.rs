//! A message's headers, which become a `HeaderMap` only when someone asks for one.

use std::borrow::Cow;
use std::cell::OnceCell;

use http::{HeaderMap, HeaderName};

use crate::header;

type Value = Cow<'static, [u8]>;

/// Each change looks through the whole list, so more headers than this go into a map.
const MOST_LISTED: usize = 24;

/// What becomes of a header's earlier values.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Earlier {
    Replaced,
    Kept,
}

/// The static names that the methods take are the SDK's own: valid, and in lowercase.
#[derive(Default)]
pub(crate) struct Headers {
    /// The headers until there is a map. Their names are in lowercase.
    listed: Vec<(Cow<'static, str>, Value)>,
    map: OnceCell<Box<dyn Map>>,
}

impl Headers {
    #[inline]
    pub(crate) fn is_built(&self) -> bool {
        self.map.get().is_some()
    }

    /// The map, if it has been built.
    pub(crate) fn built(&self) -> Option<&HeaderMap> {
        self.map.get().map(|map| map.get())
    }

    /// The map, built from `base` on the first call.
    pub(crate) fn map(&self, base: impl FnOnce() -> HeaderMap) -> &HeaderMap {
        let build = || -> Box<dyn Map> {
            let mut map = base();
            for (name, value) in &self.listed {
                let name = header::name(name).expect("only valid names are listed");
                map.append(name, header::value(value));
            }
            Box::new(map)
        };
        self.map.get_or_init(build).get()
    }

    pub(crate) fn map_mut(&mut self, base: impl FnOnce() -> HeaderMap) -> &mut HeaderMap {
        self.map(base);
        self.map.get_mut().expect("the map has just been built").get_mut()
    }

    /// Sets or removes a header. The value must hold no control character.
    pub(crate) fn put(&mut self, name: &'static str, value: Option<Value>) {
        match self.map.get_mut() {
            Some(map) => map.put(name, value.as_deref()),
            None => {
                self.unlist(name);
                self.listed.extend(value.map(|value| (name.into(), value)));
            }
        }
    }

    /// Adds a header with an ordinary name, if that can be done without a map.
    pub(crate) fn try_list(&mut self, name: &str, value: &[u8], earlier: Earlier) -> bool {
        let fits = !self.is_built() && self.listed.len() < MOST_LISTED && header::is_ordinary(name);
        if fits {
            let name = name.to_ascii_lowercase();
            if earlier == Earlier::Replaced {
                self.unlist(&name);
            }
            self.listed.push((name.into(), header::cleaned(value).into()));
        }
        fits
    }

    fn unlist(&mut self, name: &str) {
        self.listed.retain(|(known, _)| known != name);
    }

    pub(crate) fn has(&self, name: &'static str) -> bool {
        let mut found = false;
        self.each(&mut |known, _| found |= known == name);
        found
    }

    pub(crate) fn get(&self, name: &'static str) -> Option<Vec<u8>> {
        let mut found = None;
        self.each(&mut |known, value| {
            if known == name {
                found = Some(value.to_vec());
            }
        });
        found
    }

    pub(crate) fn each(&self, visit: &mut dyn FnMut(&str, &[u8])) {
        match self.map.get() {
            Some(map) => map.each(visit),
            None => self.listed.iter().for_each(|(name, value)| visit(name, value)),
        }
    }

    /// A copy of the map, if it has been built.
    pub(crate) fn copy_built(&self) -> Self {
        self.map.get().map_or_else(Self::default, |map| map.copy())
    }
}

impl From<HeaderMap> for Headers {
    fn from(map: HeaderMap) -> Self {
        Self { listed: Vec::new(), map: OnceCell::from(Box::new(map) as Box<dyn Map>) }
    }
}

/// `HeaderMap` behind a vtable, so that a guest which never builds one does not link its code,
/// which is a sixth of a small guest.
trait Map {
    fn get(&self) -> &HeaderMap;
    fn get_mut(&mut self) -> &mut HeaderMap;
    fn put(&mut self, name: &'static str, value: Option<&[u8]>);
    fn each(&self, visit: &mut dyn FnMut(&str, &[u8]));
    fn copy(&self) -> Headers;
}

impl Map for HeaderMap {
    fn get(&self) -> &HeaderMap {
        self
    }

    fn get_mut(&mut self) -> &mut HeaderMap {
        self
    }

    fn put(&mut self, name: &'static str, value: Option<&[u8]>) {
        let name = HeaderName::from_static(name);
        match value {
            Some(value) => self.insert(name, header::value(value)),
            None => self.remove(name),
        };
    }

    fn each(&self, visit: &mut dyn FnMut(&str, &[u8])) {
        self.iter().for_each(|(name, value)| visit(name.as_str(), value.as_bytes()));
    }

    fn copy(&self) -> Headers {
        self.clone().into()
    }
}
