import fs from 'node:fs'
import path from 'node:path'
import { messageOf, PgViewsError } from '../errors/error'
import { fileNameOf } from './names'

function refusal(problem: string, cause?: unknown): PgViewsError {
  return new PgViewsError('INVALID_OPTION', {
    problem,
    nextStep: 'Correct that, or choose another folder with --out.',
    cause,
  })
}

function onDisk<T>(file: string, work: () => T): T {
  try {
    return work()
  } catch (cause) {
    if (cause instanceof PgViewsError) throw cause
    throw refusal(`Cannot write to ${file}: ${messageOf(cause)}.`, cause)
  }
}

function statusOf(file: string): fs.Stats | undefined {
  return fs.lstatSync(file, { throwIfNoEntry: false })
}

/** The folder that classes are written to. No file in it is overwritten, and its `index.ts` is only added to. */
export class OutputFolder {
  private readonly indexFile: string
  private readonly index: string

  /** In an ES module, an import needs the `extension` of the compiled file. */
  constructor(
    readonly folder: string,
    private readonly extension: string,
  ) {
    if (folder.trim() === '') throw refusal('The name of the folder is empty.')
    this.indexFile = path.join(folder, 'index.ts')
    this.index = onDisk(folder, () => {
      if (fs.existsSync(folder) && !fs.statSync(folder).isDirectory())
        throw refusal(`${folder} is not a folder.`)
      if (statusOf(this.indexFile)?.isFile() === false)
        throw refusal(`${this.indexFile} is a link or a folder.`)
      return statusOf(this.indexFile) ? fs.readFileSync(this.indexFile, 'utf8') : ''
    })
    if (this.index.includes('\0')) throw refusal(`${this.indexFile} is not UTF-8 text.`)
  }

  fileOf(className: string): string {
    return path.join(this.folder, `${fileNameOf(className)}.ts`)
  }

  has(className: string): boolean {
    return statusOf(this.fileOf(className)) !== undefined
  }

  /** Whether `index.ts` has this name for something other than the class's own file. */
  usesElsewhere(className: string): boolean {
    return (
      this.index.includes(className) &&
      this.index.split(/[^\p{L}\p{M}\d_$]+/u).includes(className) &&
      !this.exports(className)
    )
  }

  /** `sources` are by class name. */
  write(sources: ReadonlyMap<string, string>): void {
    if (sources.size === 0) return
    const newline = this.index.includes('\r\n') ? '\r\n' : '\n'
    const lines = [...sources.keys()]
      .filter((className) => !this.exports(className))
      .sort()
      .map(
        (className) => `export { ${className} } from './${fileNameOf(className)}${this.extension}'${newline}`,
      )
    onDisk(this.folder, () => {
      fs.mkdirSync(this.folder, { recursive: true })
      // index.ts goes first, so that if it cannot be written, the command stops before any class is.
      fs.appendFileSync(this.indexFile, (/[^\n]$/.test(this.index) ? newline : '') + lines.join(''))
      for (const [className, source] of sources)
        fs.writeFileSync(this.fileOf(className), source, { flag: 'wx' })
    })
  }

  private exports(className: string): boolean {
    const from = `./${fileNameOf(className)}${this.extension}`
    return this.index.includes(`'${from}'`) || this.index.includes(`"${from}"`)
  }
}
