import type { Client, DatabaseError, QueryResult } from 'pg'

/** Lets statements whose results nobody needs travel in front of the next query, in its round trip. */
export class Outbox {
  private statements: string[] = []
  private whenSent: (() => void)[] = []
  /** The connection. Whatever is sent through it takes the waiting statements along, and fails if one of them does. */
  readonly client: Client

  constructor(private readonly connection: Client) {
    this.client = { query: ({ text }: { text: string }) => this.send(text) } as unknown as Client
  }

  /** Each of `statements` is exactly one. `then` is called once they have run. */
  add(statements: readonly string[], then?: () => void): void {
    this.statements.push(...statements)
    if (then) this.whenSent.push(then)
  }

  get isEmpty(): boolean {
    return this.statements.length === 0
  }

  private async send(text: string): Promise<QueryResult | QueryResult[]> {
    const [statements, whenSent] = [this.statements.splice(0), this.whenSent.splice(0)]
    if (statements.length === 0) return this.connection.query({ text })
    const prefix = `${statements.join(';\n')};\n`
    const answer = await this.connection.query({ text: prefix + text }).catch((error: DatabaseError) => {
      if (error.position) error.position = String(Math.max(1, Number(error.position) - [...prefix].length))
      throw error
    })
    for (const then of whenSent) then()
    const results = [answer].flat().slice(statements.length)
    return results.length === 1 ? results[0]! : results
  }
}
