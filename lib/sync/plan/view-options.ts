import type { DeclaredView } from '../../declare/declared-view'

export type RelOptions = Readonly<Record<string, string>>

const SWITCHES = ['security_barrier', 'security_invoker']
const OFF = /^(f(a(l(se?)?)?)?|no?|off?|0)$/i

/** Parses options from the catalog's `name=value` form. A switch that is off is left out. */
export function parseOptions(options: readonly string[] = []): RelOptions {
  return Object.fromEntries(
    options.flatMap((option) => {
      const name = option.slice(0, option.indexOf('='))
      const value = option.slice(name.length + 1)
      if (!SWITCHES.includes(name)) return [[name, name === 'check_option' ? value.toLowerCase() : value]]
      return OFF.test(value) ? [] : [[name, 'true']]
    }),
  )
}

/** The options that a view has, overruled by those that its class mentions. */
export function mergeOptions(current: RelOptions, declared: DeclaredView['options'] = {}): RelOptions {
  return Object.fromEntries(
    Object.entries({ ...current, ...declared }).filter(
      (entry): entry is [string, string] => entry[1] !== null,
    ),
  )
}

/** Whether the class asks for something other than these options, given in the catalog's form. */
export function optionsDiffer(live: readonly string[], declared: DeclaredView['options']): boolean {
  const current = parseOptions(live)
  return Object.entries(declared).some(([option, value]) => (current[option] ?? null) !== value)
}
