/* Copies PAM_AUTHTOK, which only a module can read, to where the lab's PAM client can. */

#define _GNU_SOURCE
#include <security/pam_modules.h>
#include <stdio.h>
#include <stdlib.h>

int pam_sm_authenticate(pam_handle_t *pam, int flags, int argc, const char **argv)
{
    const void *authtok = NULL;
    char *entry;

    if (pam_get_item(pam, PAM_AUTHTOK, &authtok) == PAM_SUCCESS && authtok != NULL
        && asprintf(&entry, "KEYRIG_AUTHTOK=%s", (const char *)authtok) >= 0) {
        pam_putenv(pam, entry);
        free(entry);
    }
    return PAM_IGNORE;
}

int pam_sm_setcred(pam_handle_t *pam, int flags, int argc, const char **argv)
{
    return PAM_IGNORE;
}
