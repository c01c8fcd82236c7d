// Names of classes, properties and files. They consist of letters and digits alone, whatever a view is called.

/** What a generated file imports or relies on. JavaScript's own classes are avoided too. */
const USED_NAMES =
  'PgView PgMaterializedView Bits Column PrimaryColumn ViewColumn Index Partial Record'.split(' ')

/** Windows has no files of these names. */
const RESERVED_FILE = /^(index|con|prn|aux|nul|com\d|lpt\d)$/

function wordsOf(name: string): string[] {
  // Older compilers know no letters beyond the first 65,536 characters.
  const spaced = name
    .normalize('NFKC')
    .replace(/[\u{10000}-\u{10ffff}]/gu, ' ')
    .replace(/(?<=[\p{Ll}\d])(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll}{2})/gu, ' ')
  return (
    spaced.toLowerCase().match(/(?:(?=\p{ID_Start})\p{L}|\d)(?:(?=\p{ID_Continue})[\p{L}\p{M}\d])*/gu) ?? []
  )
}

function capitalized(word: string): string {
  return word[0]!.toUpperCase() + word.slice(1)
}

/** The first of `preferred` that is free, or else the last with a number. */
function firstFree(preferred: readonly string[], isFree: (name: string) => boolean): string {
  let name = preferred.find(isFree)
  for (let count = 2; name === undefined; count++) name = [`${preferred.at(-1)}${count}`].find(isFree)
  return name
}

export function fileNameOf(className: string): string {
  return wordsOf(className).join('-')
}

/** Gives out class names, each with a file name of its own. */
export class ClassNames {
  private readonly files = new Set<string>()

  constructor(
    private readonly defaultSchema: string,
    private readonly isTaken: (className: string) => boolean,
  ) {}

  next(schema: string, name: string): string {
    const pascal = (text: string): string =>
      wordsOf(text)
        .map(capitalized)
        .join('')
        .replace(/^(?=\d|$)/, 'View')
    const preferred = [
      pascal(name),
      schema === this.defaultSchema ? `${pascal(name)}View` : pascal(`${schema} ${name}`),
    ]
    const className = firstFree(preferred, (candidate) => this.isFree(candidate))
    this.files.add(fileNameOf(className))
    return className
  }

  private isFree(className: string): boolean {
    const file = fileNameOf(className)
    return (
      !USED_NAMES.includes(className) &&
      !(className in globalThis) &&
      !RESERVED_FILE.test(file) &&
      !this.files.has(file) &&
      !this.isTaken(className)
    )
  }
}

/** A camelCase property for each column. */
export function propertyNames(columns: readonly string[]): string[] {
  const taken = new Set<string>()
  return columns.map((column) => {
    const [first = 'column', ...rest] = wordsOf(column)
    const camel = (/^\d/.test(first) ? `column${first}` : first) + rest.map(capitalized).join('')
    const property = firstFree([camel], (name) => !taken.has(name) && !(name in Object.prototype))
    taken.add(property)
    return property
  })
}
