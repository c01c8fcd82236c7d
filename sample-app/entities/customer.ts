import { Flags, FlagsColumn } from 'pgviews-typeorm'
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm'

export class Features extends Flags({ freeShipping: 0, newsletter: 1, blocked: 2 }) {}

@Entity()
export class Customer {
  @PrimaryGeneratedColumn() id!: number
  @Column('text') name!: string
  @Column({ name: 'is_preferred', default: false }) isPreferred!: boolean
  @FlagsColumn(Features, { index: ['blocked'] }) features!: Features
}
