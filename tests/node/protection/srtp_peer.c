/* Protects and unprotects SRTCP with libsrtp2, as a client would.
 * The argument is a master key, its salt and its MKI, in hex.
 * Each line of input is `p` (protect) or `u` (unprotect) and a packet in hex. The answer is the result, or `!` and the
 * library's error number. */

#include <srtp2/srtp.h>
#include <stdio.h>

static int from_hex(const char *text, unsigned char *bytes) {
    int count = 0;
    while (sscanf(text + 2 * count, "%2hhx", bytes + count) == 1) count++;
    return count;
}

static srtp_t session(unsigned char *secret, srtp_ssrc_type_t direction) {
    srtp_master_key_t key = {.key = secret, .mki_id = secret + 28, .mki_size = 4}, *keys[] = {&key};
    srtp_policy_t policy = {.ssrc.type = direction, .keys = keys, .num_master_keys = 1};
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
    srtp_t made;
    return srtp_create(&made, &policy) ? NULL : made;
}

int main(int count, char **arguments) {
    static _Alignas(4) unsigned char secret[64], packet[4096];
    static char line[4096];
    if (count != 2 || from_hex(arguments[1], secret) != 32 || srtp_init()) return 1;
    srtp_t out = session(secret, ssrc_any_outbound), in = session(secret, ssrc_any_inbound);
    if (!out || !in) return 2;
    while (fgets(line, sizeof line, stdin)) {
        int length = from_hex(line + 1, packet);
        srtp_err_status_t error = line[0] == 'p' ? srtp_protect_rtcp_mki(out, packet, &length, 1, 0)
                                                 : srtp_unprotect_rtcp_mki(in, packet, &length, 1);
        if (error) printf("!%d", error);
        for (int place = 0; !error && place < length; place++) printf("%02x", packet[place]);
        puts("");
        fflush(stdout);
    }
    return 0;
}
