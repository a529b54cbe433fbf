//! One `[stores.NAME]` table.

use toml_edit::Item;

use super::entry::setting;
use super::fields::Fields;
use super::{Located, Setting, StoreLimits, value};
use crate::report::Problem;

#[derive(Clone, Default)]
pub struct StoreEntry {
    pub name: String,
    /// Absent for the embedded store.
    pub url: Option<Setting>,
    pub limits: StoreLimits,
}

impl StoreEntry {
    pub(super) fn read(
        fields: &mut Fields<'_>,
        name: &str,
        item: Located<&Item>,
    ) -> Result<Option<Self>, Problem> {
        let name = store_name(name)?;
        let table = item.value.as_table_like();
        let table = table.ok_or_else(|| {
            value::expected("a table", item.value).help(r#"write { url = "redis://…" }"#)
        })?;
        fields.within(&name.clone(), item.with(table), |fields| {
            let mut limits = StoreLimits::default();
            limits.update(fields);
            let url = fields.located("url", Ok).map(|url| setting(fields, "url", url));
            Ok(Some(Self { name, url: url.transpose()?.flatten(), limits }))
        })
    }
}

/// A name becomes part of a file's name and of Redis keys, so it is kept plain.
pub(super) fn store_name(name: &str) -> Result<String, Problem> {
    let plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-');
    match (1..=64).contains(&name.len()) && name.bytes().all(plain) {
        true => Ok(name.to_owned()),
        false => {
            Err(Problem::error("a store's name has 1 to 64 lower-case letters, digits, `_` or `-`"))
        }
    }
}
