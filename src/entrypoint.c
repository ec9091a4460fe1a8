// Registration goes through C, or the linker would drop the static library.

void R_init_pbsae_extendr(void *dll);
void register_extendr_panic_hook(void);

void R_init_pbsae(void *dll) {
    register_extendr_panic_hook();
    R_init_pbsae_extendr(dll);
}
