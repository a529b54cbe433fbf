//! The values of one field, as serde sees them.

use std::any::type_name;
use std::fmt::Display;
use std::str::FromStr;

use serde::de::value::{BorrowedBytesDeserializer, SeqDeserializer, StrDeserializer};
use serde::de::{self, Error as _, IntoDeserializer, Visitor};

use super::FormError;
use super::error::Wanted;
use super::sent::Item;

/// What a field has turned out to be, where serde does not say.
#[derive(Clone, Copy, Default)]
pub(super) struct Hint {
    pub(super) is_list: bool,
    pub(super) item: Option<Wanted>,
}

/// Everything sent under one name: nothing, if the field is absent.
#[derive(Clone, Copy)]
pub(super) struct Values<'a> {
    pub(super) name: &'a str,
    pub(super) items: &'a [Item<'a>],
    pub(super) files: &'a [[&'a [u8]; 3]],
    pub(super) hint: Hint,
}

impl<'a> Values<'a> {
    /// Each field's texts have addresses of their own, also the empty ones.
    fn text(&self, item: &'a Item<'a>) -> Result<&'a str, FormError> {
        match item {
            Item::Text(text) if !text.is_empty() => Ok(text),
            Item::Text(_) | Item::Bare => Ok(&self.name[..0]),
            Item::Garbled => Err(FormError::custom("it is not UTF-8")),
        }
    }

    pub(super) fn holds(&self, address: usize) -> bool {
        self.items
            .iter()
            .flat_map(|item| self.text(item))
            .any(|text| text.as_ptr().addr() == address)
    }

    fn single(&self) -> Result<&'a str, FormError> {
        match self.items {
            [item] => self.text(item),
            [] => Err(FormError::custom("it has no value")),
            _ => Err(FormError::custom("it is given more than once")),
        }
    }

    fn number<T: FromStr<Err: Display>>(&self) -> Result<T, FormError> {
        self.single()?.trim_ascii().parse().map_err(FormError::custom)
    }

    /// The last value counts, so that a hidden field before a checkbox can stand for "unticked".
    fn is_ticked(&self) -> Result<bool, FormError> {
        let last = self.items.last().map(|item| self.text(item)).transpose()?;
        match last.map(str::to_ascii_lowercase).as_deref() {
            Some("" | "on" | "true" | "yes" | "1") => Ok(true),
            None | Some("off" | "false" | "no" | "0") => Ok(false),
            Some(_) => Err(FormError::custom("expected true or false")),
        }
    }

    fn is_blank(&self) -> bool {
        self.items.is_empty() || self.single() == Ok("")
    }
}

/// Whether a field of this type takes files. Any other is read as if none had been sent.
fn takes_files<T>() -> bool {
    type_name::<T>().contains(concat!(env!("CARGO_CRATE_NAME"), "::multipart::"))
}

macro_rules! integers {
    ($($method:ident => $visit:ident,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
            visitor.$visit(self.number()?)
        }
    )*};
}

// No number field sends `NaN`, and it would pass a range check such as `if price < 0.0`.
macro_rules! floats {
    ($($method:ident => $visit:ident($type:ty),)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
            match self.number::<$type>()? {
                number if number.is_finite() => visitor.$visit(number),
                _ => Err(FormError::custom("expected a finite number")),
            }
        }
    )*};
}

macro_rules! texts {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
            visitor.visit_borrowed_str(self.single()?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Values<'de> {
    type Error = FormError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        match self.hint.item {
            _ if self.hint.is_list || self.items.len() > 1 => self.deserialize_seq(visitor),
            Some(Wanted::Flag) => self.deserialize_bool(visitor),
            Some(Wanted::Other) if self.is_blank() => visitor.visit_none(),
            Some(Wanted::Other) => match (self.number(), self.number(), self.number::<f64>()) {
                (Ok(number), ..) => visitor.visit_u64(number),
                (_, Ok(number), _) => visitor.visit_i64(number),
                (.., Ok(number)) if number.is_finite() => visitor.visit_f64(number),
                _ => self.deserialize_str(visitor),
            },
            _ => self.deserialize_str(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        visitor.visit_bool(self.is_ticked()?)
    }

    /// `flag=` is how a list of choices sends "either", so only a bare `flag` is a yes.
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        let is_flag = type_name::<V::Value>() == type_name::<Option<bool>>();
        let is_given = !self.is_blank()
            || is_flag && matches!(self.items, [Item::Bare])
            || takes_files::<V::Value>() && !self.files.is_empty();
        if is_given { visitor.visit_some(self) } else { visitor.visit_none() }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        let one =
            Self { items: &[], files: &[], hint: Hint { is_list: false, ..self.hint }, ..self };
        // Text is no file. Swagger UI sends some for an input that was left empty.
        if takes_files::<V::Value>() {
            let files = self.files.chunks(1).map(|files| Self { files, ..one });
            return SeqDeserializer::new(files).deserialize_any(visitor);
        }
        SeqDeserializer::new(self.items.chunks(1).map(|items| Self { items, ..one }))
            .deserialize_any(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, FormError> {
        match self.files {
            _ if !takes_files::<V::Value>() => self.deserialize_any(visitor),
            [parts, ..] => {
                SeqDeserializer::new(parts.iter().copied().map(BorrowedBytesDeserializer::new))
                    .deserialize_any(visitor)
            }
            [] => Err(FormError::custom("it is not a file")),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, FormError> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, FormError> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, FormError> {
        visitor.visit_enum(StrDeserializer::new(self.single()?))
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        visitor.visit_unit()
    }

    integers! {
        deserialize_i8 => visit_i8, deserialize_i16 => visit_i16, deserialize_i32 => visit_i32,
        deserialize_i64 => visit_i64, deserialize_i128 => visit_i128,
        deserialize_u8 => visit_u8, deserialize_u16 => visit_u16, deserialize_u32 => visit_u32,
        deserialize_u64 => visit_u64, deserialize_u128 => visit_u128,
    }

    floats! { deserialize_f32 => visit_f32(f32), deserialize_f64 => visit_f64(f64), }

    texts! { deserialize_char deserialize_str deserialize_string deserialize_identifier }

    serde::forward_to_deserialize_any! { bytes byte_buf unit unit_struct map struct }
}

impl<'de> IntoDeserializer<'de, FormError> for Values<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
