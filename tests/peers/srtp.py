"""Passes packets, one line of hexadecimal each, through libsrtp: srtp.py OPERATION SUITE KEY"""

import base64
import sys

from pylibsrtp import Policy, Session

operation, suite, key = sys.argv[1:]
profiles = {
    "AES_CM_128_HMAC_SHA1_80": Policy.SRTP_PROFILE_AES128_CM_SHA1_80,
    "AES_CM_128_HMAC_SHA1_32": Policy.SRTP_PROFILE_AES128_CM_SHA1_32,
    "AEAD_AES_128_GCM": Policy.SRTP_PROFILE_AEAD_AES_128_GCM,
    "AEAD_AES_256_GCM": Policy.SRTP_PROFILE_AEAD_AES_256_GCM,
}
direction = Policy.SSRC_ANY_OUTBOUND if operation == "protect" else Policy.SSRC_ANY_INBOUND
policy = Policy(key=base64.b64decode(key), ssrc_type=direction, srtp_profile=profiles[suite])
transform = getattr(Session(policy), operation)
for line in sys.stdin:
    print(transform(bytes.fromhex(line)).hex())
