// `pg` ships this module, and its types leave it out.
declare module 'pg/lib/utils' {
  /** What the driver sends for a parameter. */
  export function prepareValue(value: unknown): string | Buffer | null | undefined
}
