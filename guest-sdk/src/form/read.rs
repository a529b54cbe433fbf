//! A whole form, as serde sees it.
//!
//! `serde_html_form` only writes for us. Its reader fails on an unticked checkbox and on a list
//! with nothing selected, and takes a text field left blank for `Some("")`.
//!
//! serde does not always show a field's type: not for one that is absent, and not under `flatten`.
//! It does say what it misses or expects when it fails. So a form is read in passes, each with what
//! the one before has shown.

use std::collections::BTreeMap;

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, Visitor};
use serde::forward_to_deserialize_any;

use super::error::{Clue, Wanted};
use super::value::{Hint, Values};
use super::{FormError, Sent};

/// A struct needs at most two for each field. A flattened map would leave it to the client.
const MOST_PASSES: usize = 512;

/// What the passes so far have shown.
#[derive(Default)]
struct Known<'a> {
    /// Fields that the struct needs and that no text was sent for. Offering them all at once would
    /// override `#[serde(default)]` and collide with aliases.
    absent: Vec<&'a str>,
    hints: BTreeMap<&'a str, Hint>,
    /// The field that the last pass has shown something of.
    latest: &'a str,
}

impl Sent<'_> {
    pub(crate) fn read<T: DeserializeOwned>(&self) -> Result<T, FormError> {
        let mut known = Known::default();
        for _ in 0..MOST_PASSES {
            match T::deserialize(Whole { sent: self, known: &known }) {
                Ok(value) => return Ok(value),
                Err(error) => known.learn(self, error)?,
            }
        }
        Err(FormError::custom("it has too many fields"))
    }

    fn values<'a>(&'a self, name: &'a str, hint: Hint) -> Values<'a> {
        let items = self.texts.get(name).map_or(&[][..], Vec::as_slice);
        Values { name, items, files: self.files.get(name).map_or(&[], Vec::as_slice), hint }
    }
}

impl<'a> Known<'a> {
    /// Gives the error back, if another pass could do no better.
    fn learn(&mut self, sent: &'a Sent<'_>, mut error: FormError) -> Result<(), FormError> {
        if let Some(name) = error.missing() {
            if self.absent.contains(&name) || sent.texts.contains_key(name) {
                return Err(error);
            }
            self.absent.push(name);
            self.latest = name;
            return Ok(());
        }
        let wanted = match error.take_clue() {
            Some(Clue::Text(address, wanted)) => {
                let mut names = sent.texts.keys();
                match names.find(|name| sent.values(name, Hint::default()).holds(address)) {
                    Some(name) => self.latest = name,
                    None => return Err(error),
                }
                wanted
            }
            Some(Clue::Guess(wanted)) if !self.latest.is_empty() => wanted,
            _ => return Err(error),
        };
        let (is_absent, hint) = (self.absent.contains(&self.latest), self.hints.entry(self.latest));
        match (wanted, hint.or_default()) {
            (Wanted::List, hint @ Hint { is_list: false, .. }) => hint.is_list = true,
            _ if is_absent => return Err(FormError::absent(self.latest)),
            (_, hint @ Hint { item: None, .. }) => hint.item = Some(wanted),
            _ => return Err(error.in_field(self.latest)),
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Whole<'a> {
    sent: &'a Sent<'a>,
    known: &'a Known<'a>,
}

impl<'a> Whole<'a> {
    /// `fields` are those of a struct that names them. A file goes only to one of those, or to a
    /// field that was missed.
    fn entries(self, fields: Option<&'static [&'static str]>) -> Entries<'a> {
        let Self { sent, known } = self;
        let has_only_files =
            |name: &&str| sent.files.contains_key(name) && !sent.texts.contains_key(*name);
        let with_files = fields.unwrap_or_default().iter().copied().filter(has_only_files);
        let names = sent.texts.keys().map(|name| &**name).chain(with_files);
        let names: Vec<_> = names.chain(known.absent.iter().copied()).collect();
        Entries { whole: self, names: names.into_iter(), current: "", is_flat: fields.is_none() }
    }
}

impl<'de> de::Deserializer<'de> for Whole<'de> {
    type Error = FormError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        visitor.visit_map(self.entries(None))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, FormError> {
        visitor.visit_map(self.entries(Some(fields)))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, FormError> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

struct Entries<'a> {
    whole: Whole<'a>,
    names: std::vec::IntoIter<&'a str>,
    current: &'a str,
    is_flat: bool,
}

impl<'de> de::MapAccess<'de> for Entries<'de> {
    type Error = FormError;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, FormError> {
        let Some(name) = self.names.next() else { return Ok(None) };
        self.current = name;
        let key = seed.deserialize(StrDeserializer::<FormError>::new(name));
        key.map(Some).map_err(|error| error.in_field(name))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, FormError> {
        let (Whole { sent, known }, name) = (self.whole, self.current);
        let mut values = sent.values(name, known.hints.get(name).copied().unwrap_or_default());
        if values.items.is_empty() && self.is_flat {
            values.hint.item = Some(Wanted::Flag);
        }
        seed.deserialize(values).map_err(|error| match values.items {
            [] => FormError::absent(name),
            _ => error.in_field(name),
        })
    }
}
