/* Protects and unprotects SRTP and SRTCP with libsrtp2, as a phone would.
 * The arguments are the name of a suite, a master key with its salt in hex, and an MKI in hex, which may be empty.
 * Each line of input is `p` (protect) or `u` (unprotect) and an RTP or RTCP packet in hex. The answer is the result, or
 * `!` and the library's error number. */

#include <srtp2/srtp.h>
#include <stdio.h>
#include <string.h>

typedef void (*policy_setter)(srtp_crypto_policy_t *);

static const struct {
    const char *name;
    policy_setter rtp, rtcp;
} SUITES[] = {
    {"AES_CM_128_HMAC_SHA1_80", srtp_crypto_policy_set_rtp_default, srtp_crypto_policy_set_rtcp_default},
    {"AES_CM_128_HMAC_SHA1_32", srtp_crypto_policy_set_aes_cm_128_hmac_sha1_32, srtp_crypto_policy_set_rtcp_default},
    {"AES_256_CM_HMAC_SHA1_80", srtp_crypto_policy_set_aes_cm_256_hmac_sha1_80, srtp_crypto_policy_set_aes_cm_256_hmac_sha1_80},
    {"AES_256_CM_HMAC_SHA1_32", srtp_crypto_policy_set_aes_cm_256_hmac_sha1_32, srtp_crypto_policy_set_aes_cm_256_hmac_sha1_80},
    {"AEAD_AES_128_GCM", srtp_crypto_policy_set_aes_gcm_128_16_auth, srtp_crypto_policy_set_aes_gcm_128_16_auth},
    {"AEAD_AES_256_GCM", srtp_crypto_policy_set_aes_gcm_256_16_auth, srtp_crypto_policy_set_aes_gcm_256_16_auth},
};

static int from_hex(const char *text, unsigned char *bytes) {
    int count = 0;
    while (sscanf(text + 2 * count, "%2hhx", bytes + count) == 1) count++;
    return count;
}

static srtp_t session(const char *suite, srtp_master_key_t *key, srtp_ssrc_type_t direction) {
    srtp_policy_t policy = {.ssrc.type = direction, .keys = &key, .num_master_keys = 1};
    srtp_t made;
    for (size_t at = 0; at < sizeof SUITES / sizeof *SUITES; at++) {
        if (strcmp(suite, SUITES[at].name)) continue;
        SUITES[at].rtp(&policy.rtp);
        SUITES[at].rtcp(&policy.rtcp);
        return srtp_create(&made, &policy) ? NULL : made;
    }
    return NULL;
}

int main(int count, char **arguments) {
    static _Alignas(4) unsigned char secret[64], mki[8], packet[4096];
    static char line[4096];
    if (count != 4 || !from_hex(arguments[2], secret) || srtp_init()) return 1;
    srtp_master_key_t key = {.key = secret, .mki_id = mki, .mki_size = from_hex(arguments[3], mki)};
    srtp_t out = session(arguments[1], &key, ssrc_any_outbound), in = session(arguments[1], &key, ssrc_any_inbound);
    if (!out || !in) return 2;
    while (fgets(line, sizeof line, stdin)) {
        int length = from_hex(line + 1, packet), has_mki = key.mki_size > 0;
        int is_rtcp = packet[1] >= 192 && packet[1] <= 223;
        srtp_err_status_t error =
            line[0] == 'p' ? (is_rtcp ? srtp_protect_rtcp_mki : srtp_protect_mki)(out, packet, &length, has_mki, 0)
                           : (is_rtcp ? srtp_unprotect_rtcp_mki : srtp_unprotect_mki)(in, packet, &length, has_mki);
        if (error) printf("!%d", error);
        for (int place = 0; !error && place < length; place++) printf("%02x", packet[place]);
        puts("");
        fflush(stdout);
    }
    return 0;
}
