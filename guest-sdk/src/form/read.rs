//! A whole form, as serde sees it.
//!
//! `serde_html_form` only writes for us. Its reader fails on an unticked checkbox and on a list
//! with nothing selected, and takes a text field left blank for `Some("")`.

use std::collections::{BTreeMap, btree_map};

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, Visitor};
use serde::forward_to_deserialize_any;

use super::FormError;
use super::value::Values;

pub(super) struct Form<'a> {
    sent: BTreeMap<&'a str, Vec<&'a str>>,
    /// Fields that the struct needs and the form lacks.
    absent: Vec<&'static str>,
}

impl<'a> Form<'a> {
    pub(super) fn new(pairs: &mut dyn Iterator<Item = (&'a str, &'a str)>) -> Self {
        let mut sent = BTreeMap::<_, Vec<_>>::new();
        for (name, value) in pairs {
            sent.entry(name).or_default().push(value);
        }
        Self { sent, absent: Vec::new() }
    }

    /// Browsers leave out unticked boxes and empty lists, and serde shows a field's type only
    /// when it is given a value. So each field that it misses is offered as absent in a further
    /// pass. Offering them all at once would override `#[serde(default)]` and collide with
    /// aliases. The struct bounds the number of passes, and the client does not.
    pub(super) fn read<T: DeserializeOwned>(mut self) -> Result<T, FormError> {
        loop {
            let entries = Entries { sent: self.sent.iter(), absent: &self.absent, current: None };
            let error = match T::deserialize(entries) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            match error.missing() {
                Some(name) if !self.absent.contains(&name) && !self.sent.contains_key(name) => {
                    self.absent.push(name);
                }
                _ => return Err(error),
            }
        }
    }
}

struct Entries<'a> {
    sent: btree_map::Iter<'a, &'a str, Vec<&'a str>>,
    absent: &'a [&'static str],
    current: Option<Entry<'a>>,
}

enum Entry<'a> {
    Sent(&'a str, &'a [&'a str]),
    Absent(&'static str),
}

impl<'de> de::Deserializer<'de> for Entries<'_> {
    type Error = FormError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        visitor.visit_map(self)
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
        unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = FormError;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, FormError> {
        let (name, entry) = if let Some((&name, values)) = self.sent.next() {
            (name, Entry::Sent(name, values))
        } else if let Some(&name) = self.absent.split_off_first() {
            (name, Entry::Absent(name))
        } else {
            return Ok(None);
        };
        self.current = Some(entry);
        let key = seed.deserialize(StrDeserializer::<FormError>::new(name));
        key.map(Some).map_err(|error| error.in_field(name))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, FormError> {
        match self.current.take() {
            Some(Entry::Sent(name, values)) => {
                seed.deserialize(Values(values)).map_err(|error| error.in_field(name))
            }
            Some(Entry::Absent(name)) => {
                seed.deserialize(Values(&[])).map_err(|_| FormError::missing_field(name))
            }
            None => Err(FormError::custom("a value was asked for before its name")),
        }
    }
}
