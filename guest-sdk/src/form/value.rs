//! The values of one field, as serde sees them.

use std::fmt::Display;
use std::str::FromStr;

use serde::de::value::{SeqDeserializer, StrDeserializer};
use serde::de::{self, Error as _, IntoDeserializer, Visitor};

use super::FormError;

/// Everything sent under one name: nothing, if the field is absent.
pub(super) struct Values<'a>(pub(super) &'a [&'a str]);

impl<'a> Values<'a> {
    fn single(&self) -> Result<&'a str, FormError> {
        match self.0 {
            [value] => Ok(value),
            [] => Err(FormError::custom("it has no value")),
            _ => Err(FormError::custom("it is given more than once")),
        }
    }

    fn number<T: FromStr<Err: Display>>(&self) -> Result<T, FormError> {
        self.single()?.trim_ascii().parse().map_err(FormError::custom)
    }

    /// The last value counts, so that a hidden field before a checkbox can stand for "unticked".
    fn is_ticked(&self) -> Result<bool, FormError> {
        match self.0.last().map(|value| value.to_ascii_lowercase()).as_deref() {
            Some("" | "on" | "true" | "yes" | "1") => Ok(true),
            None | Some("off" | "false" | "no" | "0") => Ok(false),
            Some(_) => Err(FormError::custom("expected true or false")),
        }
    }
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
            visitor.visit_str(self.single()?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Values<'_> {
    type Error = FormError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        if self.0.len() > 1 { self.deserialize_seq(visitor) } else { self.deserialize_str(visitor) }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        visitor.visit_bool(self.is_ticked()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        if matches!(self.0, [] | [""]) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FormError> {
        SeqDeserializer::new(self.0.chunks(1).map(Values)).deserialize_any(visitor)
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

    serde::forward_to_deserialize_any! { bytes byte_buf unit unit_struct tuple_struct map struct }
}

impl IntoDeserializer<'_, FormError> for Values<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
