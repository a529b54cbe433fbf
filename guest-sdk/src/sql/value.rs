//! What is bound to a statement's parameters.

/// A value of SQL. Numbers, `bool`, text, bytes and options of those turn into one.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// NULL.
    Null,
    /// A whole number. `true` is 1, and `false` is 0.
    Integer(i64),
    /// Any other number. One that is not finite is sent as text.
    Float(f64),
    /// Text.
    Text(String),
    /// Bytes.
    Blob(Vec<u8>),
}

macro_rules! conversions {
    ($variant:ident: $($kind:ty),+) => {$(
        impl From<$kind> for Value {
            fn from(value: $kind) -> Self {
                Self::$variant(value.into())
            }
        }
    )+};
}

conversions!(Integer: bool, i8, i16, i32, i64, u8, u16, u32);
conversions!(Float: f32, f64);
conversions!(Text: &str, String, &String);
conversions!(Blob: &[u8], Vec<u8>);

/// One that no integer column can hold is given as its digits, and so never as another number.
impl From<u64> for Value {
    fn from(number: u64) -> Self {
        number.try_into().map_or_else(|_| Self::Text(number.to_string()), Self::Integer)
    }
}

impl From<usize> for Value {
    fn from(number: usize) -> Self {
        (number as u64).into()
    }
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// The arguments of a statement, in order: `()`, an array, a tuple of up to 12, or a `Vec<Value>`.
pub trait Params {
    /// One for each parameter.
    fn into_values(self) -> Vec<Value>;
}

impl Params for Vec<Value> {
    fn into_values(self) -> Vec<Value> {
        self
    }
}

impl<T: Into<Value>, const N: usize> Params for [T; N] {
    fn into_values(self) -> Vec<Value> {
        self.map(Into::into).into()
    }
}

macro_rules! tuples {
    (@one $($name:ident)*) => {
        impl<$($name: Into<Value>),*> Params for ($($name,)*) {
            #[allow(non_snake_case, reason = "each value is named after its type")]
            fn into_values(self) -> Vec<Value> {
                let ($($name,)*) = self;
                vec![$($name.into()),*]
            }
        }
    };
    () => { tuples!(@one); };
    ($first:ident $($rest:ident)*) => {
        tuples!(@one $first $($rest)*);
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L);
