//! Reads rows into the app's types.

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, Error, IntoDeserializer, Visitor};

use super::{Failure, Value};

#[derive(Default)]
pub(super) struct Rows {
    pub(super) columns: Vec<String>,
    pub(super) rows: Vec<Vec<Value>>,
    pub(super) changed: u64,
}

impl Rows {
    pub(super) fn read<T: DeserializeOwned>(self) -> impl Iterator<Item = Result<T, Failure>> {
        self.rows.into_iter().map(move |values| {
            let cells = self.columns.iter().zip(values).map(|(name, value)| Cell(name, value));
            T::deserialize(Row(cells.collect())).map_err(|cause| {
                Failure::custom(format_args!(
                    "a row is no `{}`: {cause}",
                    std::any::type_name::<T>()
                ))
            })
        })
    }
}

struct Row<'a>(Vec<Cell<'a>>);

impl<'a> Row<'a> {
    fn only(self) -> Result<Cell<'a>, Failure> {
        let [cell] = self.0.try_into().map_err(|_| Failure::custom("it has several columns"))?;
        Ok(cell)
    }
}

macro_rules! from_the_only_column {
    ($($method:ident)+) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
            self.only()?.$method(visitor)
        }
    )+};
}

impl<'de> Deserializer<'de> for Row<'_> {
    type Error = Failure;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        MapDeserializer::new(self.0.into_iter().map(|cell| (cell.0, cell))).deserialize_any(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Failure> {
        SeqDeserializer::new(self.0.into_iter()).deserialize_any(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Failure> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Failure> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Failure> {
        self.only()?.deserialize_enum(name, variants, visitor)
    }

    from_the_only_column! {
        deserialize_bool deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128 deserialize_f32
        deserialize_f64 deserialize_char deserialize_str deserialize_string deserialize_bytes
        deserialize_byte_buf deserialize_option deserialize_seq deserialize_unit
    }

    serde::forward_to_deserialize_any!(map struct unit_struct identifier ignored_any);
}

/// A value, after its column's name.
struct Cell<'a>(&'a str, Value);

fn in_column<T>(name: &str, outcome: Result<T, Failure>) -> Result<T, Failure> {
    outcome.map_err(|cause| Failure::custom(format_args!("in the column `{name}`, {cause}")))
}

impl<'de> IntoDeserializer<'de, Failure> for Cell<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Cell<'_> {
    type Error = Failure;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        let outcome = match self.1 {
            Value::Null => visitor.visit_unit(),
            Value::Integer(number) => visitor.visit_i64(number),
            Value::Float(number) => visitor.visit_f64(number),
            Value::Text(text) => visitor.visit_string(text),
            Value::Blob(bytes) => visitor.visit_byte_buf(bytes),
        };
        in_column(self.0, outcome)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        match self.1 {
            Value::Integer(number) => visitor.visit_bool(number != 0),
            _ => self.deserialize_any(visitor),
        }
    }

    /// Postgres's `numeric` comes as text.
    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        match &self.1 {
            Value::Text(text) if let Ok(number) = text.parse() => visitor.visit_f64(number),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        self.deserialize_f64(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        if self.1 == Value::Null { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Failure> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Failure> {
        match self.1 {
            Value::Text(variant) => {
                in_column(self.0, visitor.visit_enum(variant.into_deserializer()))
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        let outcome = match self.1 {
            Value::Blob(bytes) => SeqDeserializer::new(bytes.into_iter()).deserialize_any(visitor),
            Value::Text(json) => {
                let json = serde_json::from_str::<serde_json::Value>(&json);
                json.and_then(|json| json.deserialize_any(visitor))
                    .map_err(|_| Failure::custom("it is not the JSON that is expected"))
            }
            _ => return self.deserialize_any(visitor),
        };
        in_column(self.0, outcome)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Failure> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Failure> {
        self.deserialize_seq(visitor)
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 char str string bytes byte_buf unit unit_struct
        tuple_struct identifier ignored_any
    }
}
